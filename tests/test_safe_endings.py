"""No output replaces an input, and a failure ends in one message, the right code and the old file."""

import contextlib
import io
import os
import resource
import runpy
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
import xarray
from matplotlib.figure import Figure
from references import table, usual_model

import bvc
from bvc import _model, _report
from bvc._cli.ctrl_c import repeating_ctrl_c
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


def run_quietly(command):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main(command.split())


def old_output(flag, name):
    assert run_quietly(f"fit dyestuff --draws 4 --chains 1 {flag} {name}") == 0
    return Path(name).read_bytes()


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


def users_files():
    """Files in the formats that bvc writes, which it did not write."""
    Path("excel.csv").write_bytes(b"\xef\xbb\xbfbatch,yield\r\nA,1\r\n")
    Path("meta.csv").write_bytes(b"\xef\xbb\xbfterm,estimate,lower,upper\nA,1,0,2\n")
    Path("edited.csv").write_bytes(old_output("--csv", "edited.csv").replace(b"\n", b",my note\r\n"))
    Path("page.html").write_text('<!DOCTYPE html>\n<html lang="en">\n<head>\n<title>bvc</title>')
    xarray.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf("rain.nc", engine="h5netcdf")
    Path("cut.nc").write_bytes(Path("rain.nc").read_bytes()[:300])
    for suffix in ("png", "pdf", "svg"):
        Figure().savefig(f"figure.{suffix}")
    return {path: path.read_bytes() for path in Path().iterdir()}


def test_no_output_replaces_a_users_file(capsys, monkeypatch):
    before = users_files()
    model = bvc.Model(FORMULA, bvc.read_table("d.csv"))
    post, study = model.sample(draws=10), bvc.heritability(model, "batch", posterior=False)
    for name in ("d.csv", "page.html"):
        for result in (model, study):
            with pytest.raises(bvc.BvcError, match="not a report from bvc"):
                bvc.report(result, name, **({"draws": 10} if result is model else {}))
    monkeypatch.setattr(bvc.Model, "sample", lambda *_, **__: pytest.fail("the work began"))
    for path in before:
        with pytest.raises(bvc.BvcError, match="not a saved posterior from bvc"):
            post.save(path)
        for command in ("fit --csv", "fit --effects", "fit --save", "report -o", "compare --plot"):
            assert main([*command.split(), str(path), "dyestuff"]) == 2
            assert_one_message(capsys.readouterr().err, "would overwrite a file that is not")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "command",
    [
        "fit dyestuff --draws 10 --save out --csv out.csv --effects effects.csv",
        "fit sleepstudy --method reml --csv out.csv --effects effects.csv",
        "anova dyestuff --csv out.csv",
        "compare dyestuff --draws 10 --methods reml --csv out.csv --plot out.png",
        "sensitivity dyestuff --draws 10 --prior box-tiao --csv out.csv --plot out.svg",
        "icc dyestuff --targets batch --ratings yield --no-posterior --csv out.csv",
        "precision dyestuff --no-posterior --csv out.csv",
        "generalizability penicillin --object plate --no-posterior --csv out.csv",
        "heritability dyestuff --genotype batch --no-posterior --csv out.csv --plot out.pdf -o out.html",
        "report dyestuff --draws 10 -o out.html",
    ],
)
def test_a_command_can_be_run_again_over_its_own_outputs(command):
    assert [run_quietly(command), run_quietly(command)] == [0, 0]


def test_a_table_replaces_any_table_of_results_and_no_other_output():
    saved = old_output("--save", "out")
    old_output("--csv", "out.csv")
    assert run_quietly("anova dyestuff --csv out.csv") == 0
    assert run_quietly("anova dyestuff --csv out") == run_quietly("fit dyestuff --save out.csv") == 2
    assert Path("out").read_bytes() == saved


def test_load_gives_the_file_as_it_is_while_another_reader_holds_the_old_one():
    first, second = (usual_model("dyestuff").sample(draws=10, seed=seed) for seed in (1, 2))
    first.save("p.nc")
    held = xarray.open_datatree(Path("p.nc").resolve(), engine="h5netcdf")
    held["posterior"]["variance"].load()
    second.save("p.nc")
    assert bvc.load("p.nc").seed == 2
    held.close()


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
    old = [old_output("--save", "x.nc"), old_output("--csv", "x.csv")]
    ended = subprocess.run(
        [*BVC, "fit", "dyestuff", "--save", "x.nc", "--csv", "x.csv"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # under the limit Python would store it cut short
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert (ended.returncode, ended.stdout) == (2, "")
    assert_one_message(ended.stderr, "Cannot write x.nc")
    assert [Path(name).read_bytes() for name in ("x.nc", "x.csv")] == old
    assert not list(Path().glob(".bvc-*"))


def test_a_full_standard_output():
    old = old_output("--csv", "x.csv")
    with open("/dev/full", "w") as full:
        ended = subprocess.run(
            [*BVC, "anova", "dyestuff", "--csv", "x.csv"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (ended.returncode, Path("x.csv").read_bytes()) == (2, old)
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


def test_a_numba_with_other_private_parts_compiles_and_stores_nothing(tmp_path, monkeypatch, capsys):
    from numba.core import caching, cpu

    def renamed(cache, *arguments):
        usual(cache, *arguments)
        del cache._cache_file

    usual = caching.Cache.__init__
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(caching.Cache, "__init__", renamed)
    compiling._say_once.cache_clear()
    assert compiling.entry_point()(double)(21) == 42
    assert not list(tmp_path.rglob("*.nb?"))
    assert "this version of numba" in capsys.readouterr().err
    assert compiling._accepted(_nrt=False, _unheard_of=True) == {"_nrt": False}
    monkeypatch.delattr(cpu, "CPUTargetOptions")
    assert compiling._accepted(_nrt=False) == {}


@pytest.mark.parametrize(
    ("module", "library", "holder", "part"),
    [
        ("randomness", "numpy", "numpy.random", "_generator"),
        ("shelf", "numba", "numba.core.typing.templates", "AttributeTemplate"),
    ],
)
def test_a_library_without_a_part_that_the_sampler_needs_is_named(module, library, holder, part, monkeypatch):
    monkeypatch.delattr(f"{holder}.{part}")
    with pytest.raises(bvc.BvcError, match=f"needs a part of {library} .*{part}.*an earlier {library}"):
        runpy.run_path(str(Path(bvc.__file__).parent / "_bayes" / "mcmc" / "steps" / f"{module}.py"))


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
    real, old = _model.estimate, old_output("--csv", "x.csv")
    monkeypatch.setattr(_model, "estimate", lambda *arguments: library() or real(*arguments))
    assert main(["fit", "dyestuff", "--method", "reml", "--csv", "x.csv"]) == 130
    assert capsys.readouterr() == ("", "bvc: interrupted\n")
    assert Path("x.csv").read_bytes() == old
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with _interrupts.interruptible():
        usual_model("dyestuff").sample(draws=10).save("x.nc")


@pytest.mark.usefixtures("usual_ctrl_c")
def test_long_work_ends_after_a_library_has_cleared_ctrl_c():
    finished = []

    def work():
        with repeating_ctrl_c():
            with contextlib.suppress(BaseException):
                signal.raise_signal(signal.SIGINT)
            for _ in range(3000):
                time.sleep(0.01)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert not finished


@pytest.mark.usefixtures("usual_ctrl_c")
def test_the_library_raises_a_cleared_ctrl_c_on_leaving_and_sends_no_signal():
    finished = []

    def work():
        with _interrupts.interruptible():
            caught()
            time.sleep(0.8)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert finished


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
    old = old_output("--save", "x.nc")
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
    assert (process.returncode, stdout, Path("x.nc").read_bytes()) == (130, "", old)
    assert_one_message(stderr, "interrupted")
