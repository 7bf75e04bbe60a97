"""A damaged or unwritable cache, and Ctrl-C while compiling, on a kernel that compiles at once."""

import ast
import runpy
import signal
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core import caching, codegen
from numba.core.codegen import JITCodeLibrary

import pymlfa as mlfa
from pymlfa.kernels import cache, jit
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


@pytest.fixture
def hash_with(tmp_path, monkeypatch):
    """Return a function that hashes a kernel which imports the given text through another."""

    def forget():
        for function in (jit.source_hash, jit._source, jit._imports):
            function.cache_clear()

    def source_hash(indirect, unrelated=""):
        (tmp_path / "indirect.py").write_text(indirect)
        (tmp_path / "unrelated.py").write_text(unrelated)
        forget()
        return jit.source_hash("pymlfa.top")

    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "top.py").write_text("from pymlfa.middle import f\n")
    (tmp_path / "middle.py").write_text("from pymlfa import (\n    indirect,\n    top,\n)\n")
    yield source_hash
    forget()


def test_the_hash_follows_the_code_that_a_kernel_imports_and_nothing_else(hash_with):
    before = hash_with("A = 1\n")
    assert hash_with("A = 2\n") != before
    assert hash_with("A = 1\n", unrelated="B = 2\n") == before
    assert hash_with('"""One.\n\nTwo.\n"""\n\n# Three.\nA = 1  # Four.\n') == before


def test_the_hash_misses_none_of_the_kernels_code_or_imports():
    def code(text):
        """The syntax tree without the strings that stand alone."""
        tree = ast.parse(text)
        for node in ast.walk(tree):
            if isinstance(getattr(node, "body", None), list):
                node.body = [
                    x
                    for x in node.body
                    if not (type(x) is ast.Expr and type(x.value) is ast.Constant)
                ]
        return tree

    for path in (jit._PACKAGE / "kernels").rglob("*.py"):
        module = ".".join(("pymlfa", *path.relative_to(jit._PACKAGE).with_suffix("").parts))
        tree = code(path.read_text(encoding="utf-8"))
        assert ast.dump(code(jit._source(module))) == ast.dump(tree), module
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                assert not any(x.name.startswith("pymlfa") for x in node.names), module
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("pymlfa.kernels"):
                assert node.module in jit._imports(module), module
