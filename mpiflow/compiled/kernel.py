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
import time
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
_CHECKSUM_BYTES = 32  # a cached kernel's file starts with the SHA-256 digest of what follows

# Callbacks to run when a kernel is missing from the cache. Each is removed from the list as it is called.
before_compiling: list[Callable[[], None]] = []


class _Stopwatch:
    """A context manager that adds up the time of its blocks in `seconds`. A nested block counts only once."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._starts: list[float] = []

    def __enter__(self) -> None:
        self._starts.append(time.perf_counter())

    def __exit__(self, *error: object) -> None:
        start = self._starts.pop()
        if not self._starts:
            self.seconds += time.perf_counter() - start


# The time that this process has spent compiling kernels, or waiting for another process to compile them.
compiling = _Stopwatch()


def cache_folders() -> list[Path]:
    """Return the folders in which compiled kernels are looked for. The first writable one gets new ones."""
    if chosen := os.environ.get("MPIFLOW_CACHE_DIR"):
        return [Path(chosen)]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).parents[1] / "__pycache__" / "kernels", Path(user_cache) / "mpiflow"]


def writable_cache_folder() -> Path | None:
    """Return the first cache folder that can be written, creating it if need be, or None if none can."""
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _file_digest(path: str) -> bytes:
    """Return the SHA-256 digest of a file's contents."""
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _names_in(code: CodeType) -> set[str]:
    """Return the global names and attribute names that some code uses, including its nested functions."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
    return names


def _values_named_by(function: Callable[..., Any], package: str) -> list[Any]:
    """Return the globals that a function may refer to, in a fixed order.

    Each name in its code is looked up in its own module, and in every module of `package` that it names.
    """
    names = sorted(_names_in(function.__code__))
    scopes = [function.__globals__]
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package:
            scopes.append(vars(value))
    return [scope[name] for scope in scopes for name in names if name in scope]


@functools.cache
def _source_digest(function: Callable[..., Any]) -> bytes:
    """Return a hash of all that numba bakes into a function's compiled code.

    That is the source of the function's module, and the constants and helpers that the function names.
    """
    package = function.__module__.partition(".")[0]
    parts = [_file_digest(__file__), _file_digest(function.__code__.co_filename)]
    for value in _values_named_by(function, package):
        home = getattr(value, "__module__", None) or ""
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            parts.append(_source_digest(value.py_func))
        elif home.startswith(package) and callable(value):
            parts.append(_file_digest(str(sys.modules[home].__file__)))  # an overload or an intrinsic
        elif isinstance(value, np.ndarray):
            parts.append(value.tobytes())
        elif not callable(value) and not isinstance(value, ModuleType):
            parts.append(repr(value).encode())
    return hashlib.sha256(b"".join(parts)).digest()


class _KernelCache(caching.NullCache):
    """The cache of one kernel, with a file for each signature. numba calls it in place of its own cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def file_name(self, signature: Any, codegen: Any) -> str:
        """Return the name of the cache file for these argument types.

        The name has a hash of the source, the types, the versions of numba and Python, and the CPU type.
        """
        target = (numba.__version__, sys.version, os.environ.get("NUMBA_BOUNDSCHECK"), codegen.magic_tuple())
        fields = [getattr(argument, "fields", None) for argument in signature]  # of named tuples
        key = _source_digest(self._function) + repr((str(signature), fields, target)).encode()
        return f"{self._function.__name__}-{hashlib.sha256(key).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel for these argument types, or None if no folder has an intact file."""
        name = self.file_name(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write a compiled kernel to its cache file, atomically. A failure to write is ignored."""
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
def _compiling_or_waiting(name: str, must_compile: bool) -> Iterator[bool]:
    """Lock the kernel with this file name, and yield whether this process is to compile it.

    If another process holds the lock, wait until it is done and yield False. Waiting processes share their
    lock, so all are woken at once. With `must_compile`, wait for the exclusive lock and yield True instead.
    Where the file system has no locks, every process compiles.
    """
    with ExitStack() as stack:
        has_turn = True
        if folder := writable_cache_folder():
            with suppress(OSError):
                lock = stack.enter_context(open(folder / f"{name}.lock", "a+b"))
                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX | (0 if must_compile else fcntl.LOCK_NB))
                except (BlockingIOError, PermissionError):
                    fcntl.lockf(lock, fcntl.LOCK_SH)
                    has_turn = False
        yield has_turn


@contextmanager
def _optimising_once() -> Iterator[None]:
    """Within the block, make numba skip its optimisation of single functions, to compile faster.

    numba optimises each function before it optimises the whole module, which adds nothing here.
    """
    library: Any = getattr(codegen, "CPUCodeLibrary", None)
    if not hasattr(library, "_optimize_functions"):  # it is private, and without it compiling is only slower
        yield
        return
    with compiler_lock.global_compiler_lock:
        original = library._optimize_functions

        def only_set_data_layout(self: Any, module: Any) -> None:
            try:
                module.data_layout = self._codegen._data_layout
            except AttributeError:
                original(self, module)

        library._optimize_functions = only_set_data_layout
        try:
            yield
        finally:
            library._optimize_functions = original


def kernel(function: Function) -> Function:
    """Make numba compile a function of flat arrays on first use, once per installation and CPU type.

    The function cannot allocate arrays. If several processes need it at once, one compiles and the others
    load the result from the cache.
    """
    # Without the GIL, the thread that keeps up the claim on a checkpoint can run during a long kernel.
    dispatcher: Any = numba.njit(**_OPTIONS, nogil=True)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set
        return function
    dispatcher._cache = cache = _KernelCache(function)
    compile_unlocked = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        """Load the kernel for these argument types from the cache, or else compile it under a file lock."""
        name = cache.file_name(signature, dispatcher.targetctx.codegen())
        # The second try is for when the process that was waited for has failed to leave a file.
        for must_compile in (False, True):
            if compiled := cache.load_overload(signature, dispatcher.targetctx):
                dispatcher.add_overload(compiled)
                return compiled.entry_point
            while before_compiling:
                before_compiling.pop()()
            with compiling, _compiling_or_waiting(name, must_compile) as has_turn:
                if has_turn:
                    with _optimising_once():
                        return compile_unlocked(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Make a function a numba helper that is inlined into the kernels that call it. Python cannot call it."""
    return cast(Function, numba.njit(**_INLINED)(function))


def by_type(**versions: Callable[..., Any]) -> Callable[[Function], Function]:
    """Return a decorator that turns a stub into an inlined helper with a version for each type of argument.

    The helper's first argument is a named tuple, and `versions` maps the name of its class to the function
    that kernels then run. A class that is not listed names a listed one in its attribute `like`.
    """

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
    """Emit LLVM's prefetch instruction for the address of `array[row]`."""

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
    """Start loading `array[row]` into the CPU cache. Any row is safe, even one out of range.

    This works only in a kernel. Called from Python, it does nothing.
    """


@overload(prefetch, jit_options=cast(Any, {"_nrt": False, "forceinline": True}), strict=False)
def _compiled_prefetch(array: Any, row: Any) -> Any:
    """Return the implementation of `prefetch` that numba uses in kernels."""
    emit: Any = _prefetch
    return lambda array, row: emit(array, row)
