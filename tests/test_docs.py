"""The examples of each page run, in order, in an empty folder. Its shell commands parse."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from tbjax.cli import app
from tests.common import ROOT

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if "```python\n" in page.read_text("utf-8")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "tbjax" in names


def test_the_examples_in_r(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs/r.md").read_text("utf-8"), re.DOTALL)
    checks = """
        theirs <- subset(impact, scenario == "faster" & quantity == "deaths_averted")$median
        stopifnot(theirs > 0, abs(median(averted) / theirs - 1) < 1e-4, length(detection) >= 100)
        stopifnot(inherits(try(tbjax("targets", "Atlantis")), "try-error"))
    """
    (tmp_path / "manual.R").write_text("\n".join(["options(warn = 2)", *blocks, checks]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        ["Rscript", "manual.R"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "\nprevalence,2017," in (tmp_path / "out/survey/fit.csv").read_text("utf-8")


def test_the_manual_shows_the_example_as_it_is():
    assert (ROOT / "examples/simple_tb.py").read_text() in (
        ROOT / "docs/writing-a-model.md"
    ).read_text("utf-8")


def commands_in(text):
    """The arguments of each `tbjax ...`, in a block of shell or in backticks among the prose."""
    fenced = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)
    lines = re.findall(r"`([^`]+)`", fenced.sub("", text))
    for language, block in fenced.findall(text):
        if language in ("sh", "bash", "console"):
            lines += block.replace("\\\n", " ").splitlines()
    for line in lines:
        # The command runs up to a pipe, a redirection, a comment or the next command.
        for arguments in re.findall(r"(?:^|\s|bin/)tbjax\s+([^|>#;&]*)", line):
            yield shlex.split(arguments)


def mistake_in(words):
    """What the command line's own parser objects to, if anything. No value is read or checked."""
    command = typer.main.get_command(app)
    while hasattr(command, "commands") and words and not words[0].startswith("-"):
        name, *words = words
        if name == "COMMAND":  # The manual's word for any command.
            return None
        if name not in command.commands:
            return f"No such command: {name}"
        command = command.commands[name]
    try:
        _, left_over, _ = command.make_parser(typer.Context(command)).parse_args(list(words))
    except typer.TyperException as error:
        return error.format_message()
    return f"Too many arguments: {left_over}" if left_over else None


def test_every_shell_command_parses():
    commands = [
        (page.name, words) for page in MANUAL for words in commands_in(page.read_text("utf-8"))
    ]
    assert ("README.md", ["plan", "VNM", "--out", "out/vnm"]) in commands
    mistakes = [(name, shlex.join(words), mistake_in(words)) for name, words in commands]
    assert [found for found in mistakes if found[-1]] == []


@pytest.mark.parametrize(
    "text",
    [
        "Run `tbjax calibrat VNM`.",
        "Run `tbjax data\nupload`.",
        "```sh\ntbjax plan VNM \\\n  --no-such-flag 1 # A comment\n```",
        "```sh\ncd out && .venv/bin/tbjax targets VNM KEN > targets.csv\n```",
        "```sh\ntbjax plan VNM --out\n```",
    ],
)
def test_a_wrong_shell_command_would_be_caught(text):
    (words,) = commands_in(text)
    assert mistake_in(words)
