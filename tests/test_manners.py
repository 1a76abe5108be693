"""What importing tbjax does to the rest of a process."""

import os
import shutil
import subprocess
import sys

import pytest

from tbjax._files import source_digest
from tests.common import BARE, COMMAND, ROOT


def python(code, **variables):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    return subprocess.run(
        [sys.executable, "-c", code],
        env=clean | {name: str(value) for name, value in variables.items()},
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=True,
    ).stdout.split()


@pytest.mark.parametrize(
    ("before", "variables", "dtype"),
    [
        ("import jax", {}, "float64"),
        ("import jax\nif False: jax.config.update('jax_enable_x64', False)", {}, "float64"),
        ("import jax", {"JAX_ENABLE_X64": 0}, "float32"),
    ],
)
def test_the_users_precision_and_file_of_flags_are_kept(before, variables, dtype, tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3")
    code = f"{before}\nimport tbjax; print(jax.numpy.zeros(1).dtype, jax.device_count())"
    assert python(code, XLA_FLAGS=tmp_path / "flags", **variables) == [dtype, "3"]


@pytest.mark.parametrize(("before", "warnings"), [("", "0"), ("jax.numpy.ones(1)", "1")])
def test_turning_on_float64_warns_only_if_jax_has_computed(before, warnings):
    code = f"""
import jax, warnings
{before}
with warnings.catch_warnings(record=True) as said:
    import tbjax
print(sum("float64" in str(each.message) for each in said))
"""
    assert python(code) == [warnings]


def test_the_cache_is_used_again_and_a_damaged_one_only_costs_time(tmp_path):
    code = f"""
import jax, tbjax
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
run = tbjax.solve(tbjax.find_model({BARE!r}), {{}}, [2001], method="fixed")
print(any(hits), run.status)
"""
    variables = {"TBJAX_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    assert python(code, **variables) == ["False", "0"]
    assert python(code, **variables) == ["True", "0"]
    for entry in tmp_path.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:20])
    assert python(code, **variables) == ["False", "0"]


def test_a_cache_folder_of_the_users_is_kept_and_never_pruned(tmp_path):
    entry = tmp_path / f"jit_f-{'0' * 64}-cache"
    entry.write_bytes(bytes(1000))
    code = "import tbjax.core; print(tbjax._cache.folder())"
    variables = {"TBJAX_CACHE_DIR": tmp_path / "ours", "TBJAX_CACHE_MB": "0.0001"}
    assert python(code, JAX_COMPILATION_CACHE_DIR=tmp_path, **variables) == [str(tmp_path)]
    assert list(tmp_path.iterdir()) == [entry]


def test_the_cache_drops_what_was_used_longest_ago_and_nothing_of_the_users(tmp_path):
    entries = [tmp_path / f"jit_f-{digit * 64}-cache" for digit in "012"]
    (tmp_path / "thesis.o").write_bytes(bytes(10_000))
    for written, entry in enumerate(entries[:2]):
        entry.write_bytes(bytes(1000))
        os.utime(entry, (written, written))
    os.utime(entries[0], (5, 0))  # It has been read since.
    code = f"import tbjax.core; open({str(entries[2])!r}, 'wb').write(bytes(1000))"
    python(code, TBJAX_CACHE_DIR=tmp_path, TBJAX_CACHE_MB="0.0025")
    assert [entry.exists() for entry in entries] == [True, False, True]
    assert (tmp_path / "thesis.o").exists()


def test_the_digest_of_the_source_follows_its_content_and_not_its_place(tmp_path):
    shutil.copytree(ROOT / "tbjax", tmp_path / "tbjax", ignore=shutil.ignore_patterns("*.pyc"))
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import tbjax._files as f\n"
    code += "print(f.source_digest())"
    assert python(code) == [source_digest()]
    with (tmp_path / "tbjax" / "batch" / "sweep.py").open("a") as file:
        file.write("# An edit.")
    assert python(code) != [source_digest()]


def test_greek_letters_do_not_stop_output_in_windows_1252():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run(
        [*COMMAND, "models", "mdr_treatment"], env=environment, capture_output=True, check=True
    )
    assert rb"\u03b20" in result.stdout
