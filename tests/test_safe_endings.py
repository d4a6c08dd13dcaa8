"""No output replaces an input, and a failure ends in one message, the right code and the old file."""

import contextlib
import os
import resource
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
from references import table, usual_model

import bvc
from bvc import _model, _report
from bvc._cli.main import main
from bvc._support import compiling
from bvc._support import interrupts as _interrupts

FORMULA = "yield ~ (1|batch)"
BVC = [sys.executable, "-m", "bvc"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table("dyestuff").to_csv("d.csv", index=False)
    return Path("d.csv").read_bytes()


@pytest.fixture
def usual_ctrl_c():
    """A runner in the background may have been started with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def assert_one_message(stderr, words):
    lines = [line for line in stderr.splitlines() if line and "compiling" not in line]
    assert len(lines) == 1, stderr
    assert words in lines[0]


def test_no_spelling_of_the_input_is_overwritten(data, capsys, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    Path("folder").mkdir()
    os.symlink("d.csv", "link.csv")
    os.link("d.csv", "hard.csv")
    spellings = ["d.csv", "~/d.csv", "folder/../d.csv", "link.csv", "hard.csv", os.path.abspath("d.csv")]
    for source in [*spellings, "-"]:
        for target in spellings:
            with open("d.csv") as stdin:
                monkeypatch.setattr(sys, "stdin", stdin)
                assert main(["anova", source, FORMULA, "--csv", target]) == 2
            assert_one_message(capsys.readouterr().err, "overwrite the data file")
    assert Path("d.csv").read_bytes() == data


def test_python_calls_do_not_overwrite_the_input_either(data):
    model = bvc.Model(FORMULA, Path("d.csv").absolute())
    post = model.sample(draws=10)
    of_ratings = bvc.icc("d.csv", "batch", None, "yield", draws=10).posteriors["one-way"]
    for write in (post.save, of_ratings.save, lambda path: bvc.report(model, path)):
        with pytest.raises(bvc.BvcError, match="overwrite the data file"):
            write("./d.csv")
    assert Path("d.csv").read_bytes() == data


def test_two_outputs_cannot_share_a_file(capsys):
    assert main(["fit", "dyestuff", "--save", "out", "--csv", "./out"]) == 2
    assert_one_message(capsys.readouterr().err, "both name")


def test_an_old_output_keeps_its_permissions_and_a_read_only_one_stays(capsys):
    Path("out.csv").touch(0o600)
    assert main(["anova", "dyestuff", "--csv", "out.csv"]) == 0
    assert stat.S_IMODE(os.stat("out.csv").st_mode) == 0o600
    os.chmod("out.csv", 0o444)
    before = Path("out.csv").read_bytes()
    assert main(["anova", "pastes", "--csv", "out.csv"]) == 2
    assert_one_message(capsys.readouterr().err, "read-only")
    assert Path("out.csv").read_bytes() == before


@pytest.mark.parametrize("path", ["/proc/report.html", "d.csv/report.html", "loop/report.html", "x" * 300])
def test_a_bad_folder_is_noticed_before_any_work(path, capsys, monkeypatch):
    os.symlink("loop", "loop")
    monkeypatch.setattr(_report, "write_report", lambda *_: pytest.fail("the work began"))
    assert main(["report", "dyestuff", "-o", path]) == 2
    assert_one_message(capsys.readouterr().err, "Cannot write")


def test_a_full_disk_leaves_all_the_old_files():
    for name in ("x.nc", "x.csv"):
        Path(name).write_text("old")
    ended = subprocess.run(
        [*BVC, "fit", "dyestuff", "--save", "x.nc", "--csv", "x.csv"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert (ended.returncode, ended.stdout) == (2, "")
    assert_one_message(ended.stderr, "Cannot write x.nc")
    assert [path.read_text() for path in Path().glob("x.*")] == ["old", "old"]
    assert not list(Path().glob(".bvc-*"))


def test_a_full_standard_output():
    Path("x.csv").write_text("old")
    with open("/dev/full", "w") as full:
        ended = subprocess.run(
            [*BVC, "anova", "dyestuff", "--csv", "x.csv"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (ended.returncode, Path("x.csv").read_text()) == (2, "old")
    assert_one_message(ended.stderr, "No space left")


def test_reml_out_of_memory_says_nothing_of_draws(capsys, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(_model, "estimate", exhausted)
    assert main(["fit", "dyestuff", "--method", "reml"]) == 2
    message = capsys.readouterr().err
    assert_one_message(message, "not enough memory")
    assert "draws" not in message


def double(x):
    return 2 * x


DAMAGE = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:50]),
    "emptied": lambda path: path.write_bytes(b""),
    "zeros inside": lambda path: path.write_bytes(
        path.read_bytes()[:200] + bytes(80) + path.read_bytes()[280:]
    ),
    "cannot be written": lambda path: (path.unlink(), path.mkdir()),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_only_costs_a_compile(damage, suffix, tmp_path, monkeypatch, capsys):
    def loaded():
        compiling._say_once.cache_clear()
        function = compiling.with_safe_cache(numba.njit(double))
        assert function(21) == 42
        return bool(function.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    assert [loaded(), loaded()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    DAMAGE[damage](path)
    assert [loaded(), loaded()] == [False, damage != "cannot be written"]
    assert ("NUMBA_CACHE_DIR" in capsys.readouterr().err) == (damage == "cannot be written")


class DroppedOnDeletion:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def caught():
    try:
        signal.raise_signal(signal.SIGINT)
    except BaseException:
        return


def dropped():
    DroppedOnDeletion()
    for _ in range(6000):
        time.sleep(0.01)
    pytest.fail("the signal was not raised again")


def turned_into_an_error():
    try:
        signal.raise_signal(signal.SIGINT)
    except BaseException as error:
        raise RuntimeError("compilation failed") from error


@pytest.mark.usefixtures("usual_ctrl_c")
@pytest.mark.parametrize("library", [caught, dropped, turned_into_an_error])
def test_no_library_can_swallow_ctrl_c(library, capsys, monkeypatch):
    real = _model.estimate
    monkeypatch.setattr(_model, "estimate", lambda *arguments: library() or real(*arguments))
    Path("x.csv").write_text("old")
    assert main(["fit", "dyestuff", "--method", "reml", "--csv", "x.csv"]) == 130
    assert capsys.readouterr() == ("", "bvc: interrupted\n")
    assert Path("x.csv").read_text() == "old"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with _interrupts.interruptible():
        usual_model("dyestuff").sample(draws=10).save("x.nc")


@pytest.mark.usefixtures("usual_ctrl_c")
def test_long_work_ends_after_a_library_has_cleared_ctrl_c():
    finished = []

    def work():
        with _interrupts.interruptible():
            with contextlib.suppress(BaseException):
                signal.raise_signal(signal.SIGINT)
            for _ in range(3000):
                time.sleep(0.01)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert not finished


@pytest.mark.slow
@pytest.mark.usefixtures("usual_ctrl_c")
@pytest.mark.parametrize(("cores", "tuning"), [(1, True), (1, False), (2, True)])
def test_ctrl_c_stops_every_pymc_chain(cores, tuning):
    calls = []

    def press(draw, **_):
        calls.append(draw.tuning)
        if calls.count(tuning) == 5 and draw.tuning == tuning:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        usual_model("dyestuff").sample(
            method="pymc", draws=50, warmup=50, chains=2, cores=cores, callback=press
        )
    assert calls.count(tuning) == 5


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.3, 2, 6])
def test_ctrl_c_from_a_terminal_reaches_pymcs_processes_too(delay):
    Path("x.nc").write_text("old")
    process = subprocess.Popen(
        [*BVC, "fit", "dyestuff", "--method", "pymc", "--warmup", "10000000", "--save", "x.nc"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        while "numpy" not in Path(f"/proc/{process.pid}/maps").read_text():
            time.sleep(0.05)
        time.sleep(delay)
        os.killpg(process.pid, signal.SIGINT)
        stdout, stderr = process.communicate(timeout=120)
    finally:
        process.kill()
    assert (process.returncode, stdout, Path("x.nc").read_text()) == (130, "", "old")
    assert_one_message(stderr, "interrupted")
