from tbjax.batch.processes import in_processes


def test_the_rest_go_on_after_an_error_and_after_a_process_dies(monkeypatch):
    monkeypatch.setenv("TBJAX_THREADS", "2")
    died = "__import__('os')._exit(1)"
    slow = [f"__import__('time').sleep({seconds})" for seconds in (100, 101)]  # Lost with the pool.
    results = dict(in_processes(eval, [died, *slow, "1 / 0", "6"]))
    assert "terminated abruptly" in str(results[died])
    assert isinstance(results["1 / 0"], ZeroDivisionError)
    assert results["6"] == 6
