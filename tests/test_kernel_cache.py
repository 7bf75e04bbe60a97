"""A damaged or unwritable cache, and Ctrl-C while compiling, on a kernel that compiles at once."""

import runpy
import signal
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core import caching, codegen
from numba.core.codegen import JITCodeLibrary

import pymlfa as mlfa
from pymlfa.kernels import cache
from pymlfa.kernels.jit import c_function, kernel
from pymlfa.kernels.linkage import SelfContained


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """Return a function that defines a Python function anew, as a new interpreter would."""
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "_FAILED_FOLDERS", set())
    cache._cache_class.cache_clear()
    source = tmp_path / "toy.py"
    source.write_text("def twice(x):\n    return 2 * x\n")
    yield lambda: runpy.run_path(str(source), run_name=__name__)["twice"]
    cache._cache_class.cache_clear()


def loads_from_cache(function):
    compiled = kernel(function)
    assert compiled(1.5) == 3
    return bool(compiled.stats.cache_hits)


def deny_writing(monkeypatch):
    """Permissions would not stop root."""

    def denied(path, **_):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(Path, "touch", denied)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("Windows would hang."))


def test_a_truncated_file_is_compiled_and_cached_again(new_session, tmp_path):
    assert not loads_from_cache(new_session())
    for suffix, length in (("nbi", 0), ("nbc", 200)):
        (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
        path.write_bytes(path.read_bytes()[:length])
        assert not loads_from_cache(new_session())
        assert loads_from_cache(new_session())


def test_a_c_function_survives_a_truncated_file(new_session, tmp_path):
    signature = numba.float64(numba.float64)
    c_function(signature, new_session())
    next(tmp_path.glob("__pycache__/*.nbi")).write_bytes(b"\x80")
    assert c_function(signature, new_session()).ctypes(1.5) == 3
    assert c_function(signature, new_session()).cache_hits


def test_a_read_only_cache_is_read_and_what_it_lacks_runs_uncached(new_session, monkeypatch):
    loads_from_cache(new_session())
    deny_writing(monkeypatch)
    assert loads_from_cache(new_session())
    with pytest.warns(mlfa.PymlfaWarning, match="NUMBA_CACHE_DIR"):
        assert kernel(new_session())(2) == 4
    # One warning is enough, and a second would fail this test.
    assert kernel(new_session())(2) == 4


def test_numba_cache_dir_is_used(new_session, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert Path(kernel(new_session()).stats.cache_path).parent == tmp_path / "chosen"


def test_numba_s_own_cache_stands_in_if_its_classes_change(new_session, tmp_path, monkeypatch):
    monkeypatch.delattr(caching, "InTreeCacheLocator")
    assert kernel(new_session()).stats.cache_path == str(tmp_path / "__pycache__")


def linkage_of_callee():
    """Compile a kernel that calls another, and return how its copy of the other is linked."""
    # A recursive function cannot be inlined away.
    callee = numba.njit(lambda x: 1.0 if x < 1 else callee(x - 1) + 2 * callee(x - 2))
    caller = numba.njit(lambda x: callee(x), pipeline_class=SelfContained)
    assert caller(1.5) == 3
    (compiled,), (called,) = caller.overloads.values(), callee.overloads.values()
    return compiled.library.get_function(called.fndesc.mangled_name).linkage.name


def test_a_kernel_keeps_its_copies_of_others_to_itself():
    assert linkage_of_callee() == "internal"


def test_numba_s_own_linkage_stands_in_if_its_classes_change(monkeypatch):
    monkeypatch.delattr(codegen, "JITCodeLibrary")
    assert linkage_of_callee() == "linkonce_odr"


@pytest.mark.skipif(not callable(signal.getsignal(signal.SIGINT)), reason="Ctrl-C is ignored.")
def test_ctrl_c_inside_llvm_interrupts_and_keeps_the_kernel(new_session, monkeypatch):
    def pressed(library, finished):
        vars(library)["_compiled"] = finished
        if finished:
            signal.raise_signal(signal.SIGINT)

    handler, compiled = signal.getsignal(signal.SIGINT), kernel(new_session())
    compiled.targetctx.refresh()
    with monkeypatch.context() as patch:
        # numba sets this in the callback by which LLVM hands over the machine code.
        noting = property(lambda library: vars(library).get("_compiled", False), pressed)
        patch.setattr(JITCodeLibrary, "_compiled", noting, raising=False)
        with pytest.raises(KeyboardInterrupt, match="Compiling was interrupted"):
            compiled(1.5)
    assert signal.getsignal(signal.SIGINT) is handler
    assert loads_from_cache(new_session())
