"""A decorator for jaxtyping's import hook, which holds arrays to their annotations and leaves all else alone."""

import functools
import inspect

import jax
import jaxtyping

checked, faults = set(), set()


def check_shapes(function):
    if not inspect.isfunction(function):
        return function
    signature, name = inspect.signature(function), f"{function.__module__}.{function.__qualname__}"

    def check(label, value):
        hint = function.__annotations__.get(label)
        if isinstance(value, jax.Array) and isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
            checked.add(name)
            if not isinstance(value, hint):
                faults.add(f"{name}: {label} is {value.dtype}{list(value.shape)}, not {hint.__name__}")

    @functools.wraps(function)
    def wrapper(*arguments, **options):
        for label, value in signature.bind(*arguments, **options).arguments.items():
            check(label, value)
        check("return", result := function(*arguments, **options))
        return result

    return wrapper
