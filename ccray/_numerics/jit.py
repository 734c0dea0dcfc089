"""How every kernel is compiled and cached."""

import contextlib
import functools
import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

try:
    from numba.core.caching import FunctionCache
except ImportError:  # every run then compiles
    FunctionCache = object

# Unless it is stated, the first caller's `fastmath` is inherited.
_OPTIONS = {"error_model": "numpy", "nogil": True, "fastmath": False, "no_cfunc_wrapper": True}
_INLINED_FROM = ("_evaluation/*.py", "subsolvers/**/_*.py", "problems/_*.py")  # besides this folder
_TESTED = "0.68.*"
_LONGEST_WAIT = 60  # seconds, for another process to compile a kernel; it may have been suspended
announce_compiling = True  # workers switch it off: the driver speaks for the run


class _CompilerClock(event.Listener):
    """The compiler's lock is re-entrant, so only the outermost holding counts."""

    seconds, _depth, _began = 0.0, 0, 0.0

    def on_start(self, _: Any) -> None:
        self._began = self._began if self._depth else time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        self.seconds += 0.0 if self._depth else time.perf_counter() - self._began


_compiler_clock = _CompilerClock()
event.register("numba:compiler_lock", _compiler_clock)


def compiler_is_off() -> bool:
    return bool(numba.config.DISABLE_JIT)


@contextlib.contextmanager
def numba_internals() -> Iterator[None]:
    """Around a use of Numba's private names that ccray cannot do without."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise RuntimeError(
            f"ccray does not work with Numba {numba.__version__} ({error}). Upgrade ccray, or install numba=={_TESTED}."
        ) from None


def working_clock() -> float:
    """Seconds, on a clock that stands still while Numba compiles or loads: for measuring what work costs."""
    return time.perf_counter() - _compiler_clock.seconds


@functools.cache
def _shared_code_stamp() -> str:
    """Numba notices changes only in a kernel's own file, so the files that others inline join the key."""
    import ccray

    files = list(Path(__file__).parent.glob("*.py"))
    for root in ccray.__path__:
        files += [file for pattern in _INLINED_FROM for file in Path(root).glob(pattern)]
    inlined = [text for text in map(Path.read_bytes, sorted(files)) if b"@inline" in text or b"@helper" in text]
    return hashlib.sha256(b"".join(inlined)).hexdigest()


class _CheckedFile:
    """Numba writes a cache's index before its data. If the second write fails, the index names the old machine code.
    So the data says what it was compiled from."""

    def __init__(self, file: Any, source: Any) -> None:
        self._file, self._source, self.flush = file, source, file.flush

    def stored_keys(self) -> list[Any]:
        return list(self._file._load_index())

    def save(self, key: Any, data: Any) -> None:
        self._file.save(key, (self._source, key, data))

    def load(self, key: Any) -> Any:
        found = self._file.load(key)
        return found[2] if found and found[:2] == (self._source, key) else None


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file, self._impl.locator.get_source_stamp())
        self.held = contextlib.ExitStack()  # the lock, while this process compiles the kernel

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _shared_code_stamp()

    def is_empty(self) -> bool:
        return all(stamp != _shared_code_stamp() for _, stamp in self._cache_file.stored_keys())

    def _load(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # an unreadable or half-written entry only costs a compilation
            return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """If another process is compiling the kernel, this one waits for its result."""
        global announce_compiling
        if (found := self._load(sig, target_context)) is not None:
            return found
        if announce_compiling:
            announce_compiling = False
            print("ccray: compiling kernels; they are cached for later runs.", file=sys.stderr, flush=True)
        with contextlib.suppress(OSError, NotImplementedError):  # without the lock, both processes compile
            lock = filelock.FileLock(Path(self.cache_path) / f"{self._impl.filename_base}.lock")
            self.held.enter_context(lock.acquire(_LONGEST_WAIT))
        return self._load(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # a full or read-only disk, or a damaged index, likewise
            return


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    try:
        cache, compile_plainly = _Cache(function), compiled.compile
    except Exception:  # no writable folder at all, or a Numba whose cache is built otherwise
        return compiled

    def compile_and_unlock(*signature: Any) -> Any:
        with global_compiler_lock, cache.held:
            return compile_plainly(*signature)

    compiled._cache, compiled.compile = cache, compile_and_unlock
    return compiled


def can_be_cached(compiled: Any) -> bool:
    return isinstance(getattr(compiled, "_cache", None), _Cache)


def awaits_compiling(compiled: Any) -> bool:
    """Whether a kernel is in neither this process nor the cache, so that another process could put it there."""
    try:
        return can_be_cached(compiled) and not compiled.signatures and compiled._cache.is_empty()
    except Exception:  # a damaged index
        return False


def compile_for(compiled: Any, *arguments: Any) -> None:
    """Compiles a kernel for arguments of these types, and does not call it."""
    compiled.compile(tuple(map(numba.typeof, arguments)))


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls, cached on disk. It may allocate."""
    return _cached(numba.njit(**_OPTIONS)(function), function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so pays for no reference counts."""
    return _cached(numba.njit(_nrt=False, **_OPTIONS)(function), function)


def _helper(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS | options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A step of a kernel. It allocates nothing and is not callable from Python."""
    return _helper(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is always inlined, so that loops around it can vectorise."""
    return _helper(function, forceinline=True)


def reduction(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered. No flag here assumes NaN or infinity away.

    It must store nothing: a store makes LLVM choose between a vector and a scalar loop by address at run
    time, and the last bits of the sum would then differ between processes.
    """
    return _helper(function, fastmath={"reassoc", "contract"})


def c_function(function: Callable[..., Any], *, cache: bool) -> Any:
    """Compiles a function of integers (counts and addresses) to one that `native.call` can reach."""
    with numba_internals():
        from numba.core.ccallback import CFunc

        signature = (numba.int64,) * function.__code__.co_argcount, numba.int64
        compiled = CFunc(function, signature, {}, {"error_model": "numpy", "_nrt": not cache})
    if cache:
        _cached(compiled, function)
    compiled.compile()
    return compiled
