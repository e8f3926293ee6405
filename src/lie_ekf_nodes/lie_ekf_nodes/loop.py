"""The main loop, in place of an executor, and the same on Humble and Jazzy.

rclpy's executor builds a wait set for each message, which costs more than the filter does, and in
a backlog takes one message from each topic in turn, so that the slow ones overtake the fast. This
loop takes all that has arrived, and hands it over in the order of arrival.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription
from rclpy.utilities import get_rmw_implementation_identifier

from lie_ekf_nodes.graph import decode

# The longest wait (s): a signal is noticed only after it.
_LONGEST = 0.2
# While its pacers keep it busy, a node looks for requests only this often (s), to save CPU.
_REQUESTS = 0.1
# No topic gives more in one turn, so that a flood can't keep the others waiting.
_MOST = 1000


class PacedNode(Node):
    """A node that is woken by its `pacers` alone; its other topics wait, `patience` s at most."""

    pacers: Sequence[Subscription] = ()
    patience = _LONGEST
    behind = 0.0
    """How much longer (s) than it meant to the loop has left the messages in hand waiting."""


class Loop:
    """Serves a node's subscriptions, services and timers. The timers must be on a steady clock."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._wait_sets: dict[tuple[int, int], Any] = {}
        self._timers_due = self._services_due = 0.0
        self._drained_at = time.monotonic()
        # Cyclone DDS notes no time of arrival: it gives 0 on Humble, and that of the take on Jazzy.
        is_cyclone = "cyclonedds" in get_rmw_implementation_identifier()
        self._arrival = "source_timestamp" if is_cyclone else "received_timestamp"

    def turn(self) -> None:
        """Wait for something to do, and do all that there is."""
        node, now = self._node, time.monotonic()
        timeout = min(max(self._timers_due - now, 0.0), _LONGEST)
        if isinstance(node, PacedNode) and node.pacers:
            wakers, timeout = node.pacers, min(timeout, node.patience)
            serving = now >= self._services_due
        else:
            wakers, serving = list(node.subscriptions), True
        asked = self._wait(wakers, list(node.services) if serving else [], timeout)
        before, self._drained_at = self._drained_at, time.monotonic()
        if serving and not asked:
            self._services_due = self._drained_at + _REQUESTS
        if isinstance(node, PacedNode):
            node.behind = self._drained_at - before - timeout
        if not self._drain():
            self._services_due = 0.0
        for service in asked:
            request, header = service.handle.service_take_request(service.srv_type.Request)
            if header is not None:
                service.send_response(
                    service.callback(request, service.srv_type.Response()), header
                )
        if time.monotonic() >= self._timers_due:
            self._run_timers()

    def _wait(
        self, wakers: Sequence[Subscription], services: list[Any], timeout: float
    ) -> list[Any]:
        """Gives the services that have a request."""
        if (sizes := (len(wakers), len(services))) not in self._wait_sets:
            self._wait_sets[sizes] = rclpy_implementation.WaitSet(
                len(wakers), 0, 0, 0, len(services), 0, self._node.context.handle
            )
        wait_set = self._wait_sets[sizes]
        wait_set.clear_entities()
        for subscription in wakers:
            wait_set.add_subscription(subscription.handle)
        for service in services:
            wait_set.add_service(service.handle)
        wait_set.wait(round(timeout * 1e9))
        ready = services and wait_set.get_ready_entities("service")
        return [service for service in services if service.handle.pointer in ready] if ready else []

    def _drain(self) -> int:
        """Gives the number of messages."""
        node, taken = self._node, []
        for subscription in node.subscriptions:
            take, kind = subscription.handle.take_message, subscription.msg_type
            for _ in range(_MOST):
                if (found := take(kind, True)) is None:
                    break
                data, info = found
                taken.append((info[self._arrival] or info["source_timestamp"], subscription, data))
        taken.sort(key=itemgetter(0))
        for _, subscription, data in taken:
            message = data if subscription.raw else decode(data, subscription.msg_type)
            if message is not None:
                subscription.callback(message)
        return len(taken)

    def _run_timers(self) -> None:
        for timer in list(self._node.timers):
            if timer in self._node.timers and timer.is_ready():  # One may destroy another.
                timer.handle.call_timer()
                timer.callback()
        waits = [t.time_until_next_call() for t in self._node.timers if not t.is_canceled()]
        self._timers_due = time.monotonic() + min((*(wait / 1e9 for wait in waits), _LONGEST))
