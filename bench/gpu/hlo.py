"""The kernels that a compiled GPU program launches, read from its HLO text.

A kernel reads each element that it needs once, and writes each that it changes once, in device memory.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from turns import Turns

_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(, .*|$)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}
_PARTIAL = {"slice", "dynamic-slice", "gather", "broadcast"}
_NO_WORK = _NO_KERNEL | _PARTIAL | {"transpose", "reshape", "concatenate", "pad", "iota", "copy", "reverse"}
_NO_WORK |= {"dynamic-update-slice", "real", "imag", "complex", "negate", "bitcast-convert", "fusion"}
# In units of an addition.
_WORK = {"divide": 16, "sqrt": 16, "rsqrt": 16, "log": 40, "exponential": 40, "power": 80, "atan2": 80}


class Instruction(NamedTuple):
    name: str
    arrays: list[tuple[int, tuple[int, ...]]]  # the bytes of an element and the shape, of each result
    opcode: str
    operands: list[str]
    attributes: str
    in_float64: bool

    @property
    def elements(self) -> int:
        return math.prod(self.arrays[0][1]) if self.arrays else 0

    @property
    def size(self) -> int:
        return sum(width * math.prod(shape) for width, shape in self.arrays)

    def find(self, pattern: str) -> str:
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""


Computation = dict[str, Instruction]


class Kernel(NamedTuple):
    name: str
    origin: str  # the JAX operation, or the library's function
    library: bool
    launches: int
    traffic: float  # the bytes of one launch
    work: float  # its operations, where one on 64-bit integers counts as two
    float64_work: float  # those in float64, each counted as two, which `work` leaves out


def _parse(text: str) -> tuple[dict[str, Computation], str]:
    computations: dict[str, Computation] = {}
    entry = ""
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif found := _LINE.match(line):
            name, result, opcode, operands, attributes = found.groups()
            arrays = [
                (int(re.sub(r"\D", "", kind) or 8) // 8, tuple(map(int, filter(None, shape.split(",")))))
                for kind, shape in _ARRAY.findall(result)
            ]
            current[name] = Instruction(
                name,
                arrays,
                opcode,
                re.findall(r"%([^\s,]+)", operands),
                attributes,
                bool(re.search("f64|c128", result)),
            )
    return computations, entry


def _product_work(step: Instruction, left: Instruction) -> float:
    axes = step.find(r"lhs_contracting_dim\w+\W+([\d\",]*)[\]}]")
    width, shape = left.arrays[0]
    return 2 * step.elements * math.prod(shape[int(axis)] for axis in re.findall(r"\d+", axes)) * width / 4


def _fused(body: Computation) -> tuple[float, list[float]]:
    """Return the traffic of a fusion and both kinds of its work, from the needed share of each array."""
    share: Counter[str] = Counter()
    root = next(reversed(body.values()))
    traffic = 0.0
    work = [0.0, 0.0]
    for name in root.operands if root.opcode == "tuple" else [root.name]:
        while body[name].opcode == "bitcast":
            name = body[name].operands[0]
        if body[name].opcode == "dynamic-update-slice":  # in place
            name = body[name].operands[1]
        share[name] = 1
        traffic += body[name].size
    for step in reversed(body.values()):
        needed = min(1, share[step.name])
        operands = [body[name] for name in step.operands]
        in_float64 = any(each.in_float64 for each in (step, *operands)) and step.opcode != "select"
        for operand in operands:
            ratio = step.elements / max(operand.elements, 1) if step.opcode in _PARTIAL else 1
            share[operand.name] += needed * ratio
        if step.opcode == "parameter":
            traffic += needed * step.size
        elif step.opcode == "dot":
            work[in_float64] += _product_work(step, operands[0])
        elif step.opcode not in _NO_WORK:
            widest = max(step.size, *(each.size for each in operands), 0)
            widest = sum(each.size for each in operands) if step.opcode == "reduce" else widest
            work[in_float64] += needed * _WORK.get(step.opcode, 1) * widest / 4
    return traffic, work


def _kernel(step: Instruction, among: Computation, program: dict[str, Computation], runs: int) -> Kernel:
    library = step.find(r'custom_call_target="([^"]*)')
    operands = [among[name] for name in step.operands]
    if step.opcode == "fusion":
        traffic, work = _fused(program[step.find(r"calls=%([^\s,]+)")])
    else:
        # A library's results end with its scratch space.
        result = step._replace(arrays=step.arrays[:1] if library.startswith("__cublas") else step.arrays)
        traffic = result.size + sum(among[name].size for name in set(step.operands))
        work = [0.0, 0.0]
        work[step.in_float64] = _product_work(step, operands[0]) if "contracting" in step.attributes else 0
    return Kernel(step.name, library or step.find(r'op_name="([^"]*)'), bool(library), runs, traffic, *work)


def kernels(text: str, turns: Turns) -> tuple[list[Kernel], int]:
    """Every kernel, and the times that the host waits for the device to learn what comes next."""
    program, entry = _parse(text)
    waits = []

    def walk(name: str, runs: int) -> Iterator[Kernel]:
        for step in program[name].values():
            site = step.find(r'op_name="[^"]*site(\d+)/(?:while|cond)"')
            if step.opcode == "while":
                known = step.find(r'"known_trip_count":\{"n":"(\d+)"')
                times = runs * int(known) if known else turns[int(site), 0]
                yield from walk(step.find(r"body=%([^\s,]+)"), times)
                if not known:
                    waits.append(runs + times)
                    yield from walk(step.find(r"condition=%([^\s,]+)"), runs + times)
            elif step.opcode == "conditional":
                waits.append(runs)
                branches = re.findall(r"%([^\s,]+)", step.find(r"branch_computations=\{([^}]*)"))
                for k, branch in enumerate(branches):
                    yield from walk(branch, turns[int(site), k])
            elif step.opcode in ("call", "async-start"):
                yield from walk(step.find(r"(?:to_apply|calls)=%([^\s,]+)"), runs)
            elif step.opcode not in _NO_KERNEL and not step.opcode.endswith("-done"):
                yield _kernel(step, program[name], program, runs)

    return list(walk(entry, 1)), sum(waits)
