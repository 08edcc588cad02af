"""The `kernel` decorator: numba compilation, with a cache that is safe on shared file systems.

numba's own cache keeps an index file that concurrent writers corrupt. Here each compiled kernel is one
file, named by a hash of all that it depends on and published by rename, so a race only repeats work.
"""

import fcntl
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, cgutils, codegen, compiler, compiler_lock, serialize
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts, which would dominate their inner loops.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}


before_compiling: list[Callable[[], None]] = []  # each is called once


def cache_folders() -> list[Path]:
    """Where compiled kernels are looked for. The first writable folder receives new ones."""
    if chosen := os.environ.get("MPIFLOW_CACHE_DIR"):
        return [Path(chosen)]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).parents[1] / "__pycache__" / "kernels", Path(user_cache) / "mpiflow"]


def writable_cache_folder() -> Path | None:
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(one) for one in code.co_consts if isinstance(one, CodeType)))


@functools.cache
def _source_digest(function: Callable[..., Any]) -> bytes:
    """Hash of all that numba bakes into a function: its module, and the constants and helpers it names."""
    names, scope = sorted(_names_in(function.__code__)), function.__globals__
    package = function.__module__.partition(".")[0]
    modules = [one for one in map(scope.get, names) if isinstance(one, ModuleType)]
    scopes = [scope, *(vars(one) for one in modules if one.__name__.partition(".")[0] == package)]
    parts = [_file_digest(__file__), _file_digest(function.__code__.co_filename)]
    for value in (one[name] for one in scopes for name in names if name in one):
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            parts.append(_source_digest(value.py_func))
        elif (home := getattr(value, "__module__", None) or "").startswith(package) and callable(value):
            parts.append(_file_digest(str(sys.modules[home].__file__)))  # an overload or an intrinsic
        elif isinstance(value, np.ndarray):
            parts.append(value.tobytes())
        elif not callable(value) and not isinstance(value, ModuleType):
            parts.append(repr(value).encode())
    return hashlib.sha256(b"".join(parts)).digest()


class _KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def file_name(self, signature: Any, codegen: Any) -> str:
        target = (numba.__version__, sys.version, os.environ.get("NUMBA_BOUNDSCHECK"), codegen.magic_tuple())
        fields = [getattr(argument, "fields", None) for argument in signature]  # of named tuples
        key = _source_digest(self._function) + repr((str(signature), fields, target)).encode()
        return f"{self._function.__name__}-{hashlib.sha256(key).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self.file_name(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if (folder := writable_cache_folder()) is None:
            return
        payload = serialize.dumps(compiled._reduce())
        temporary = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary.replace(folder / self.file_name(signature, compiled.codegen))
        except OSError:
            temporary.unlink(missing_ok=True)


@contextmanager
def _compiling_or_waiting(name: str, insists: bool) -> Iterator[bool]:
    """Yield whether this process is to compile a kernel. If another does, wait for it instead.

    Those that wait share their lock, so all are woken at once. One that `insists` waits for its own turn.
    Where the file system has no locks, every process compiles.
    """
    with ExitStack() as stack:
        has_turn = True
        if folder := writable_cache_folder():
            with suppress(OSError):
                lock = stack.enter_context(open(folder / f"{name}.lock", "a+b"))
                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX | (0 if insists else fcntl.LOCK_NB))
                except (BlockingIOError, PermissionError):
                    fcntl.lockf(lock, fcntl.LOCK_SH)
                    has_turn = False
        yield has_turn


@contextmanager
def _optimising_once() -> Iterator[None]:
    """numba optimises each function before it optimises the whole module, which adds nothing here."""
    library: Any = getattr(codegen, "CPUCodeLibrary", None)
    if not hasattr(library, "_optimize_functions"):  # it is private, and without it compiling is only slower
        yield
        return
    with compiler_lock.global_compiler_lock:
        usual = library._optimize_functions

        def only_lay_out(self: Any, module: Any) -> None:
            try:
                module.data_layout = self._codegen._data_layout
            except AttributeError:
                usual(self, module)

        library._optimize_functions = only_lay_out
        try:
            yield
        finally:
            library._optimize_functions = usual


def kernel(function: Function) -> Function:
    """Compile a function of flat arrays on first use, once per installation and CPU type."""
    dispatcher: Any = numba.njit(**_OPTIONS, nogil=True)(function)  # so that a claim's thread gets its turn
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    dispatcher._cache = cache = _KernelCache(function)
    compile_unlocked = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        name = cache.file_name(signature, dispatcher.targetctx.codegen())
        # The second try is for when the process that was waited for has failed to leave a file.
        for insists in (False, True):
            if compiled := cache.load_overload(signature, dispatcher.targetctx):
                dispatcher.add_overload(compiled)
                return compiled.entry_point
            while before_compiling:
                before_compiling.pop()()
            with _compiling_or_waiting(name, insists) as has_turn:
                if has_turn:
                    with _optimising_once():
                        return compile_unlocked(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that only kernels call."""
    return cast(Function, numba.njit(**_INLINED)(function))


def by_type(**versions: Callable[..., Any]) -> Callable[[Function], Function]:
    """Make a helper of a stub. Its first argument is a named tuple, whose class picks one of the
    `versions`. A class without one of its own takes that of the class which it is `like`."""

    def decorate(stub: Function) -> Function:
        @functools.wraps(stub)
        def choose(*arguments: Any) -> Any:
            kind = arguments[0].instance_class
            return versions.get(kind.__name__) or versions[kind.like]

        overload(stub, jit_options=cast(Any, {"_nrt": False, "forceinline": True}), strict=False)(choose)
        return stub

    return decorate


@intrinsic
def _prefetch(typing_context: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(
            context.cast(builder, arguments[1], row, numba.intp), builder.extract_value(view.strides, 0)
        )
        address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, keep cached, data
        return context.get_dummy_value()

    return numba.void(array, row), emit


def prefetch(array: Any, row: Any) -> None:
    """In a kernel: start loading a row into the cache. Any row is safe, even one out of range."""


@overload(prefetch, jit_options=cast(Any, {"_nrt": False, "forceinline": True}), strict=False)
def _compiled_prefetch(array: Any, row: Any) -> Any:
    emit: Any = _prefetch
    return lambda array, row: emit(array, row)
