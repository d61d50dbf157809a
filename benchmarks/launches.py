"""What a compiled program asks of a GPU, read from the text of XLA's CUDA compiler.

No GPU is needed, but the compiler is: on Python 3.13,
``pip install "jax[cuda12-local]" nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12``.
Import this module before JAX.
"""

import os
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
from jax.experimental import topologies

# NVIDIA's H100 SXM, in the fields of XLA's description of a device.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("block", "core")},
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    **{f"block_dim_limit_{axis}": 2**16 - 1 for axis in "yz"},
}
# These only name memory, or mark the end of something that is counted where it starts.
_FREE = re.compile(
    r"parameter|constant|bitcast|(get-)?tuple(-element)?|opt-barrier|after-all|.*-done"
)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? (?P<operation>[a-z-]+)\((?P<rest>.*)")


def compile_for_cuda(function: Callable[..., Any], *args: Any) -> Any:
    """The function compiled for one H100, at the shapes and types of these arguments."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        'platform_name: "CUDA" device_description_str: "H100" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 7 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.eval_shape(lambda *args: args, *args)
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes
    )
    return jax.jit(function).lower(*placed).compile()


class Program:
    """A compiled program, and the counts along a path through it."""

    def __init__(self, compiled: Any) -> None:
        self.scratch = compiled.memory_analysis().temp_size_in_bytes
        self.computations: dict[str, list[tuple[str, str]]] = {}
        current: list[tuple[str, str]] = []
        for line in compiled.as_text().splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self.computations["" if header[1] else header[2]] = []
            elif found := _INSTRUCTION.match(line):
                current.append((found["operation"], found["rest"]))

    def count(self, bits: int | None = None, name: str = "") -> Counter[str]:
        """Launches, waits for the host, and scatters that add, with all loops followed.

        Without ``bits`` every conditional takes its cheapest branch, as when all rows lie in the
        kernel's table. With it, each takes its dearest. An innermost loop of unknown length then
        makes that many trips, and one around it makes a single trip. Each test of such a loop is a
        wait, and so is each conditional.
        """
        total: Counter[str] = Counter()
        for operation, rest in self.computations[name]:
            inner = [self.count(bits, callee) for callee in self._callees(operation, rest)]
            if operation == "conditional":
                pick = min if bits is None else max
                total += pick(inner, key=lambda branch: branch["launches"]) + Counter(waits=1)
            elif operation == "while":
                test, body = inner
                if known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest):
                    trips = int(known[1])
                else:
                    trips = 1 if body["waits"] else bits or 0
                    total += test + Counter(waits=trips + 1)
                    body += test
                total += Counter({kind: trips * number for kind, number in body.items()})
            elif inner:
                total += inner[0]
            elif not _FREE.fullmatch(operation) and "AllocateBuffer" not in rest:
                total += Counter(launches=1, scatters=self._adds_by_scatter(operation, rest))
        return total

    @staticmethod
    def _callees(operation: str, rest: str) -> list[str]:
        if operation == "while":
            return [re.findall(rf"{role}=%([^\s,]+)", rest)[0] for role in ("condition", "body")]
        if operation == "conditional":
            listed = re.findall(r"branch_computations=\{(.*?)\}", rest)
            pattern = r"%([^\s,]+)" if listed else r"_computation=%([^\s,]+)"
            return re.findall(pattern, listed[0] if listed else rest)
        calls = operation in ("call", "async-start", "call-start")
        return re.findall(r"(?:calls|to_apply)=%([^\s,]+)", rest) if calls else []

    def _adds_by_scatter(self, operation: str, rest: str) -> bool:
        """A scatter that adds floats may do so in any order."""
        callees = re.findall(r"(?:calls|to_apply)=%([^\s,]+)", rest)
        inside = [pair for callee in callees for pair in self.computations[callee]]
        if operation == "scatter":
            return "unique_indices=true" not in rest and any(op == "add" for op, _ in inside)
        return any(self._adds_by_scatter(*pair) for pair in inside)
