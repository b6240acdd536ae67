"""Connecting this process to a Ray: its own, one that the user started, or an embedded one."""

import logging
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from urllib.parse import urlsplit

from distmark.cluster.embedded import embedded_head
from distmark.cluster.privacy import LOOPBACK, QUIET, TOKEN_ADVICE, environment
from distmark.errors import DistmarkError, JobError
from distmark.pipeline.engine import Engine
from distmark.pipeline.settings import Settings


@contextmanager
def ray_engine(settings: Settings) -> Iterator[Engine]:
    """An embedded Ray starts at once; the engine waits for it only when first used."""
    with ray_session(settings) as connect:
        from distmark.cluster.ray_engine import RayEngine

        yield RayEngine(connect, settings.device, grows=bool(settings.address) or _is_connected())


@contextmanager
def ray_session(settings: Settings) -> Iterator[Callable[[], None]]:
    """Gives a function that connects. A Ray that was connected before is used and left running."""
    if _is_connected():
        _require_same_cluster(settings.address)
        yield lambda: None
        return
    with ExitStack() as stack:
        if address := settings.address:
            _require_reachable(address)
            yield cache(lambda: stack.enter_context(_connection(address, QUIET)))
        else:
            head = stack.enter_context(embedded_head(settings.cores))
            variables = head.driver_variables
            yield cache(lambda: stack.enter_context(_connection(head.address(), variables)))


def _is_connected() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _require_same_cluster(address: str | None) -> None:
    connected = sys.modules["ray"].get_runtime_context().gcs_address
    if address not in (None, "auto", connected):
        raise JobError(
            f"This process is connected to the Ray at {connected}, not {address}. "
            "Leave the address out, or call ray.shutdown() first."
        )


def _require_reachable(address: str) -> None:
    """Ray itself would retry for minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(f"//{address}")
        if "://" in address or not (parts.hostname and parts.port):
            raise ValueError(address)
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except ValueError:
        raise JobError(
            f"Cannot use the address {address!r}. On a node of the cluster, give auto or the "
            "head's HOST:PORT. From elsewhere, use `distmark submit --address http://HEAD:8265`."
        ) from None
    except OSError as error:
        raise DistmarkError(
            f"No Ray answers at {address} ({error}). Check the address, and that the head is up."
        ) from None


@contextmanager
def _connection(address: str, variables: Mapping[str, str]) -> Iterator[None]:
    import ray

    with _switches(variables), _keeping_handlers():
        try:
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except ray.exceptions.AuthenticationError:
            ray.shutdown()
            raise DistmarkError(f"The Ray at {address} wants its token. {TOKEN_ADVICE}") from None
        except (ConnectionError, RuntimeError) as error:
            ray.shutdown()
            raise DistmarkError(
                f"Cannot join the Ray at {address}: {error}\n"
                "Run on one of the cluster's nodes, or use `distmark submit`."
            ) from None
        try:
            yield
        finally:
            ray.shutdown()


@contextmanager
def _switches(variables: Mapping[str, str]) -> Iterator[None]:
    """Set `variables` for a while, so that a Ray which the user starts later is unaffected.

    Ray reads two of them only on import, which may have happened long ago, and caches the token.
    It would also print pages about each task and node that fails, amid the run's own output.
    """
    from ray._private import ray_constants, worker
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    flags = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": ray_constants, "_worker_logs_enabled": worker}
    if LOOPBACK.items() <= variables.items():
        flags["ENABLE_RAY_CLUSTER"] = ray_constants
    with ExitStack() as undo:
        undo.callback(AuthenticationTokenLoader.instance().reset_cache)
        undo.enter_context(environment({**variables, "RAY_IGNORE_UNHANDLED_ERRORS": "1"}))
        for name, module in flags.items():
            undo.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, False)
        AuthenticationTokenLoader.instance().reset_cache()
        yield


@contextmanager
def _keeping_handlers() -> Iterator[None]:
    """Ray takes over SIGTERM, and does not give it back."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
