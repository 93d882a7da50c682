"""Keep what was compiled for a layer for as long as the layer lives, and no longer."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

_Built = TypeVar("_Built")
_KEPT = 4


def per_layer(build: Callable[..., _Built]) -> Callable[..., _Built]:
    """Remember ``build(layer, ...)``. It gets a weak proxy, so what it builds holds no layer."""
    caches: weakref.WeakKeyDictionary[Any, Callable[..., _Built]] = weakref.WeakKeyDictionary()

    @functools.wraps(build)
    def remembered(layer: Any, *arguments: object) -> _Built:
        if layer not in caches:
            with_proxy = functools.partial(build, weakref.proxy(layer))
            caches[layer] = functools.lru_cache(_KEPT)(with_proxy)
        built = caches[layer](*arguments)
        # A build that hands its layer back hands back the proxy.
        return layer if type(built) in weakref.ProxyTypes else built

    return remembered
