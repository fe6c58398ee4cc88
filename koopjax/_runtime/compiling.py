"""Compiling a pure JAX function once, for given static arguments, shapes and devices.

`run_compiled(function, static, arguments)` computes `function(*static, *arguments)` with 64-bit types
enabled. It takes the place of `jax.jit` at the top level of an analysis, and adds three things:

- The compiler's options follow the work to be done, so that brief work is not optimized at length.
- `compile_function` returns at once and compiles in the background, so programs compile side by side.
- If the disk cache is on, a later process loads the program instead of making it.

A program is looked for in this order:

1. among those that this process has made;
2. on disk, by the fingerprint of its source. This needs no tracing. It applies if the function is defined
   at the top level of one of this package's modules, and the static arguments hold only plain values and
   this package's own classes and functions;
3. on disk, by the text that tracing gives. This serves closures and users' functions.

As under `jax.jit`, the function must depend on nothing but its arguments. A part that users can register
must therefore be among the static arguments as an object, and not only by its name.
"""

import functools
import hashlib
import math
import pickle
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jax.stages import Compiled, Lowered

from . import fingerprint
from .cache import active_cache
from .devices import Device, core_count, default_device
from .memory import check_room_to_compile, reporting_exhaustion
from .optimization import is_brief

PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists, dictionaries and registered classes. Python has no type for this."""
CompilerOptions: TypeAlias = dict[str, Any]
"""XLA takes numbers, text and truth values, although JAX's annotation leaves out numbers."""
_Output = TypeVar("_Output")

DEVICE_AXIS = "device"
"""The name of the mesh axis along which a program for several devices is split."""


# XLA's older loop emitters compile these graphs three times faster, and their code is as quick.
_CPU_OPTIONS: CompilerOptions = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# When every core has a chunk of its own, splitting a loop between threads only adds waits.
_ONE_THREAD: CompilerOptions = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_UNOPTIMIZED: CompilerOptions = {"xla_backend_optimization_level": 0}
# At the default level, 3, those emitters were seen to miscompile a concatenation of overlapping slices in a
# set-up, which level 2 gets right. Chunks run a quarter slower at level 2, so they keep the default. The two
# halves of a run are thus compiled differently, and the verdict on their agreement checks both.
_CAUTIOUS: CompilerOptions = {"xla_backend_optimization_level": 2}
# JAX 0.10 finds no tiling for some products of a batch with one matrix, and fails. cuBLAS takes any.
_NO_TRITON: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}

# Enough for the programs of a sweep over many lengths. Each holds some megabytes of code.
_KERNELS_IN_MEMORY = 128
# A run has a set-up and a chunk to compile, and seldom more than two other programs.
_background = ThreadPoolExecutor(min(max(core_count(), 2), 4), "koopjax-compiler")


def _xla_accepts(options: CompilerOptions) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_cpu_options() -> frozenset[str]:
    """Return the names of the options that this version of XLA has. It refuses any other."""
    options = _CPU_OPTIONS | _ONE_THREAD | _UNOPTIMIZED
    if _xla_accepts(options):
        return frozenset(options)
    return frozenset(name for name, value in options.items() if _xla_accepts({name: value}))


def compiler_options(platform: str, *, brief: bool = False, chunk: bool = False) -> CompilerOptions:
    """Return XLA's options for a program. They change its speed, and its results only by rounding.

    Args:
        platform: "cpu" or "gpu".
        brief: Whether the work takes less time than optimizing it would.
        chunk: Whether every core runs a copy of the program at once.
    """
    if platform != "cpu":
        return _NO_TRITON if platform == "gpu" and jax.__version_info__ < (0, 11) else {}
    wanted = _CPU_OPTIONS | (_ONE_THREAD if chunk else _CAUTIOUS) | (_UNOPTIMIZED if brief else {})
    return {name: value for name, value in wanted.items() if name in _known_cpu_options()}


def replicated(devices: tuple[Device, ...]) -> Sharding:
    """Return the placement that gives each device a whole copy of an array."""
    if len(devices) == 1:
        return SingleDeviceSharding(devices[0])
    return NamedSharding(Mesh(np.array(devices), (DEVICE_AXIS,)), PartitionSpec())


@dataclass(frozen=True)
class Shapes:
    """The structure of a pytree and the shape and type of each array in it, in a hashable form."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return cls(structure, tuple((tuple(array.shape), array.dtype) for array in arrays))

    def placeholders(self, sharding: Sharding | None = None) -> PyTree:
        leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


@dataclass(frozen=True)
class _Request:
    """Everything that determines a compiled program within one process.

    Attributes:
        function: It is called as `function(*static, *arguments)`.
        static: The hashable arguments, which shape the graph.
        arguments: The shapes of the others.
        devices: The devices of this process that run it. Each gets a whole copy of the arguments.
        brief, chunk: See `compiler_options`.
    """

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    arguments: Shapes
    devices: tuple[Device, ...]
    brief: bool
    chunk: bool

    def lower(self) -> Lowered:
        """Trace the function."""

        def program(*arguments: PyTree) -> PyTree:
            return self.function(*self.static, *arguments)

        placement = replicated(self.devices)
        traced = program
        if isinstance(placement, NamedSharding):
            traced = jax.shard_map(
                program,
                mesh=placement.mesh,
                in_specs=PartitionSpec(),
                out_specs=PartitionSpec(DEVICE_AXIS),
                check_vma=False,
            )
        with jax.enable_x64(), jax.default_device(self.devices[0]):
            # Without `keep_unused`, the text of the program would not say which arguments it reads.
            return jax.jit(traced, keep_unused=True).lower(*self.arguments.placeholders(placement))

    def _key(self, *program: object) -> str:
        machine = fingerprint.of_machine(self.devices)
        return repr((*program, self.arguments.leaves, self.brief, self.chunk, machine))

    def source_key(self) -> str | None:
        """Return the disk cache's key, if it can be known without tracing."""
        try:
            call = fingerprint.of_value((self.function, self.static, self.arguments.structure))
            return self._key(fingerprint.of_source(), call)
        except fingerprint.NoFingerprint:
            return None

    def traced_key(self, lowered: Lowered) -> str | None:
        """Return the disk cache's key from the traced program, if its text says all that it computes."""
        text = lowered.as_text()
        # A call back into Python is an address in this process, and hoisted constants are not in the text.
        if "callback" in text or getattr(jax.config, "jax_use_simplified_jaxpr_constants", True):
            return None
        options = (_CPU_OPTIONS, _ONE_THREAD, _UNOPTIMIZED, _NO_TRITON)
        return self._key(hashlib.sha256(text.encode()).hexdigest(), options)


@functools.cache
def _link_lapack(device: Device) -> None:
    """Have JAX look up LAPACK's routines. It does that while tracing, and a loaded program would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32, sharding=SingleDeviceSharding(device))
    jax.jit(jax.numpy.linalg.eigvals).lower(matrix)


def _jax_cache_is_on() -> bool:
    names = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
    return all(getattr(jax.config, name, None) for name in names)


class Kernel(Generic[_Output]):
    """A function that is compiled, or on its way there. Calling it waits for that.

    The disk cache holds two entries for it. The machine code is under the key of the traced program. Under
    the key of the source, if there is one, are that other key and the shapes of the output.

    Attributes:
        output_shapes: What it returns, with a `jax.ShapeDtypeStruct` for each array. This is known at once,
            so the next program can be compiled before this one has run.
    """

    def __init__(self, request: _Request) -> None:
        """Find the program on disk or trace it, and then load or compile it in the background."""
        self._request = request
        self._placement = replicated(request.devices)
        self._cache = active_cache()
        self._lowered: Lowered | None = None
        self._code_key: str | None = None
        self._loaded_and_untried = False
        self._replacing = threading.Lock()
        self._outputs = self._identify()
        self.output_shapes: _Output = self._outputs.placeholders()
        self._executable = _background.submit(self._load_or_compile)

    def _identify(self) -> Shapes:
        """Set the key of the machine code, and return the shapes of the output. Trace only if need be."""
        source_key = self._request.source_key() if self._cache else None
        if self._cache and source_key and (entry := self._cache.read(source_key)):
            with suppress(Exception):  # Unpickling can raise nearly anything. The entry is replaced below.
                self._code_key, outputs = pickle.loads(entry)
                return outputs
        self._lowered = self._request.lower()
        outputs = Shapes.of(self._lowered.out_info)
        if self._cache:
            self._code_key = self._request.traced_key(self._lowered) or (source_key and source_key + "code")
            if source_key:
                with suppress(Exception):  # An output of a local class cannot be pickled.
                    self._cache.write(source_key, pickle.dumps((self._code_key, outputs)))
        return outputs

    def _load_or_compile(self) -> Compiled:
        try:
            if self._cache and self._code_key and (code := self._cache.read(self._code_key)):
                with suppress(Exception):  # An entry that does not load is replaced below.
                    return self._load(code)
            return self._compile()
        finally:
            self._lowered = None

    def _load(self, code: bytes) -> Compiled:
        devices = self._request.devices
        inputs = jax.tree.structure((self._request.arguments.placeholders(), {}))
        loaded = serialize_executable.deserialize_and_load(
            code, inputs, self._outputs.structure, devices[0].client, devices
        )
        self._loaded_and_untried = True
        return loaded

    def _compile(self) -> Compiled:
        check_room_to_compile()
        request = self._request
        options = compiler_options(request.devices[0].platform, brief=request.brief, chunk=request.chunk)
        compiled = (self._lowered or request.lower()).compile(options)
        # A program that came out of JAX's own cache serializes without error, but without its code.
        if self._cache and self._code_key and not _jax_cache_is_on():
            # This must come before the first run, since XLA cannot serialize a program that has sorted.
            with suppress(Exception):  # A program that cannot be stored still runs.
                self._cache.write(self._code_key, serialize_executable.serialize(compiled)[0])
        return compiled

    @property
    def failed(self) -> bool:
        """Whether compiling has ended in an error."""
        return self._executable.done() and self._executable.exception() is not None

    def place(self, arguments: PyTree) -> PyTree:
        """Copy arrays to the kernel's devices, to spare each of many calls that work."""
        if self._cache:
            _link_lapack(self._request.devices[0])  # It imports SciPy, while the program is loading.
        with jax.enable_x64(), reporting_exhaustion():
            return jax.device_put(arguments, self._placement)

    def _run(self, executable: Future[Compiled], arguments: tuple[PyTree, ...]) -> _Output:
        with jax.enable_x64(), reporting_exhaustion():
            return jax.block_until_ready(executable.result()(*arguments))

    def call_placed(self, *arguments: PyTree) -> _Output:
        """Like a call, for arguments that come from `place`, with small NumPy arrays beside them."""
        executable = self._executable
        try:
            output = self._run(executable, arguments)
        except (jax.errors.JaxRuntimeError, ValueError):
            # XLA finds some faults of a loaded program only when it runs. Its entry is then replaced.
            with self._replacing:
                if self._loaded_and_untried:
                    self._loaded_and_untried = False
                    self._executable = _background.submit(self._compile)
            if self._executable is executable:
                raise
            return self._run(self._executable, arguments)
        self._loaded_and_untried = False
        return output

    def __call__(self, *arguments: PyTree) -> _Output:
        """Return the finished result, on the device. Running out of memory raises a `RunError`."""
        return self.call_placed(*self.place(arguments))


@functools.lru_cache(maxsize=_KERNELS_IN_MEMORY)
def _kernel_slot(request: _Request) -> list[Kernel[PyTree]]:
    """Return the list that holds this request's kernel. It starts empty, and a failed kernel is replaced."""
    return []


def forget_kernels() -> None:
    """Empty the cache in memory. A test calls this when it has replaced code that is traced."""
    _kernel_slot.cache_clear()


def compile_function(
    function: Callable[..., _Output],
    static: tuple[Hashable, ...],
    arguments: tuple[PyTree, ...],
    device: Device | tuple[Device, ...] | None = None,
    *,
    work: float = math.inf,
    chunk: bool = False,
) -> Kernel[_Output]:
    """Start to compile `function(*static, *arguments)`, and return without waiting for the compiler.

    Args:
        function: A pure JAX function. Pass the same object each time, and not a new closure.
        static: Its first arguments, which are hashable and shape the graph.
        arguments: The others, as arrays or `jax.ShapeDtypeStruct`s. Only their shapes and types matter.
        device: Where it runs; by default, on JAX's default device. Given several of this process's devices,
            each runs the function on the same arguments, `lax.axis_index(DEVICE_AXIS)` tells them apart,
            and their results are concatenated.
        work: Roughly the number of arithmetic operations in all the calls that the caller will make.
        chunk: Whether the calls are chunks of realizations, which run side by side on a CPU's cores.
    """
    devices = device if isinstance(device, tuple) else (device or default_device(),)
    brief = devices[0].platform == "cpu" and is_brief(work, chunk=chunk)
    request = _Request(function, tuple(static), Shapes.of(tuple(arguments)), devices, brief, chunk)
    slot = _kernel_slot(request)
    if not slot or slot[0].failed:
        with reporting_exhaustion():
            slot[:] = [Kernel(request)]
    return slot[0]


def run_compiled(
    function: Callable[..., _Output],
    static: tuple[Hashable, ...],
    arguments: tuple[PyTree, ...],
    device: Device | None = None,
    *,
    work: float = math.inf,
) -> _Output:
    """Return `function(*static, *arguments)`, on the device. See `compile_function` for the arguments."""
    return compile_function(function, static, arguments, device, work=work)(*arguments)
