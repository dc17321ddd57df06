"""Which device a computation will run on, as far as that is known before it is lowered."""

from typing import Any

import jax


def default_device() -> Any:
    """For arrays that are not committed to another."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_of(array: Any) -> Any:
    """One of those that hold the array, or will. None for a traced one, which may stand for an array anywhere."""
    if isinstance(array, jax.core.Tracer):
        return None
    return min(array.sharding.addressable_devices, key=str) if isinstance(array, jax.Array) else default_device()


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def are_on_one_accelerator(*arrays: Any) -> bool:
    """Whether they are all known, and all there."""
    if not all(isinstance(array, jax.Array) and device_of(array) for array in arrays):
        return False
    device, *others = {device for array in arrays for device in array.devices()}
    return not others and not is_cpu(device)


def has_float64(device: Any) -> bool:
    return device.platform != "tpu"
