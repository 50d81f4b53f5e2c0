import dataclasses
import inspect
import io
import json

import pytest

import golfjax
from golfjax._filling import memory
from golfjax._filling.command import cli
from golfjax._filling.options import DECLARED, Options, flag
from golfjax._filling.progress import progress_bar


def test_fill_has_the_declared_options_with_their_defaults_and_help():
    _, _output, *parameters = inspect.signature(golfjax.fill).parameters.values()
    assert {p.name: p.default for p in parameters} == dataclasses.asdict(Options())
    assert all(option.help in golfjax.fill.__doc__ for option in DECLARED.values())


@pytest.mark.parametrize("name", ["fill", "validate"])
def test_each_command_has_the_declared_options(name, capsys):
    with pytest.raises(SystemExit):
        cli.run([name, "--help"])
    assert set(map(flag, DECLARED)) <= set(capsys.readouterr().out.split())


def test_the_record_holds_what_decides_the_result():
    recorded = json.loads(Options(rank=(2, 3), date_format="%Y", quiet=True).record(var="v"))
    assert recorded.items() >= {"rank": [2, 3], "date_format": "%Y", "var": "v", "seed": 0}.items()
    assert not recorded.keys() & {"quiet", "kernel"}


@pytest.mark.parametrize("limit", [8, 8e9, 8 * 10**9, "8e9", "8GB", "8000 MB"])
def test_ways_to_say_eight_gigabytes(limit):
    with pytest.raises(MemoryError, match=r"the limit is 8\.0 GB"):
        memory.check_memory({"x": 10}, 9e9, limit, "")


@pytest.mark.parametrize("name", ["memory.max", "memory/memory.limit_in_bytes"])
def test_a_container_limits_memory(name, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    (tmp_path / name).write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"the limit is 1\.0 GB"):
        memory.check_memory({"x": 10}, 2e9, None, "")


@pytest.mark.parametrize(
    ("members", "shown"),
    [({}, False), ({"isatty": lambda _: True}, True), ({"__module__": "ipykernel.iostream"}, True)],
    ids=["file", "terminal", "notebook"],
)
def test_progress_is_shown_only_to_a_person(members, shown, monkeypatch):
    stream = type("Stream", (io.StringIO,), members)()
    monkeypatch.setattr("sys.stderr", stream)
    with progress_bar(quiet=False) as progress:
        progress("Sampling", 148)()
    assert bool(stream.getvalue()) == shown
    assert ("Sampling" in stream.getvalue() and "0/148" in stream.getvalue()) == shown
