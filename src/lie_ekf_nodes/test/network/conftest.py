"""A network of test hosts, each a network namespace, with no way out of this machine."""

import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest


def call(*words, text=None):
    return subprocess.run(words, input=text, text=True, check=True, stdout=subprocess.PIPE).stdout


class Network:
    """Hosts on one bridge, which lies in a namespace of its own."""

    def __init__(self, resources, folder):
        self._resources, self._folder = resources, folder
        self._addresses, self._settings = {}, ["FASTDDS_BUILTIN_TRANSPORTS=UDPv4"]
        self._add_namespace("switch")
        self._ip("switch", "link add lan up type bridge mcast_snooping 0")

    def add_host(self, host):
        self._addresses[host] = f"10.213.0.{len(self._addresses) + 1}"
        self._add_namespace(host)
        peer = f"peer name eth0 netns {self._namespace(host)}"
        self._ip("switch", f"link add {host} master lan up type veth {peer}")
        self._ip(host, f"address add {self._addresses[host]}/24 dev eth0")
        self._ip(host, "link set eth0 up")
        self._ip(host, "route add 224.0.0.0/4 dev eth0")

    def on(self, host):
        """The words that run a command on a host. Shared memory would bypass the network."""
        discovery = ["ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET", "ROS_LOCALHOST_ONLY=0"]
        return [*self._enter(host), "env", *discovery, *self._settings]

    def lose(self, percent):
        """Every host drops this share of the packets that others send it, discovery included."""
        for host in self._addresses:
            others = f"ip saddr != {self._addresses[host]}"
            self._filter(host, f"iifname eth0 {others} numgen random mod 100 < {percent} drop")

    def block_multicast(self):
        """As many access points do."""
        for host, address in self._addresses.items():
            self._filter(host, f"ip saddr != {address} ip daddr 224.0.0.0/4 drop")

    def list_peers(self, *others):
        """Tell the hosts each other's addresses."""
        self._settings.append(f"ROS_STATIC_PEERS={';'.join([*others, *self._addresses.values()])}")

    def serve_discovery(self, ros, host):
        """Start Fast DDS's discovery server on a host, and make all that starts later a client."""
        address = self._addresses[host]
        # Through Python, which finds the libraries of ROS's wheels.
        launcher = [sys.executable, "-c", "import os, sys; os.execvp(sys.argv[1], sys.argv[1:])"]
        command = ["fast-discovery-server", "-i", "0", "-l", address, "-p", "11811"]
        server = ros.spawn([*self.on(host), *launcher, *command], "discovery")
        ros.wait(lambda: "Server is running" in server.log, "the discovery server")
        self._settings.append(f"ROS_DISCOVERY_SERVER={address}:11811")

    def isolate(self, lonely):
        for host in self._addresses:
            test = "!=" if host == lonely else "=="
            self._filter(host, f"iifname eth0 ip saddr {test} {self._addresses[lonely]} drop")

    def heal(self):
        for host in self._addresses:
            call(*self._enter(host), "nft", "flush", "ruleset")

    def delay(self, host, milliseconds, jitter):
        """Delay both directions of a host's link; not every kernel has netem."""
        near, far, bridge = f"{host}-a", f"{host}-b", f"{host}-br"
        self._ip("switch", f"link add {bridge} up type bridge mcast_snooping 0")
        self._ip("switch", f"link set {host} master {bridge}")
        for tap, master in ((near, bridge), (far, "lan")):
            self._ip("switch", f"tuntap add {tap} mode tap")
            self._ip("switch", f"link set {tap} master {master} up")
        hub = self._folder / f"hub-{host}"
        self._serve("vde_switch", "--hub", "--tap", near, "--sock", str(hub))
        deadline = time.monotonic() + 20
        while not (hub / "ctl").exists():
            assert time.monotonic() < deadline, "vde_switch did not start"
            time.sleep(0.05)
        self._serve("wirefilter", "-v", f"{hub}:tap://{far}", "-d", f"{milliseconds}+{jitter}")

    def count(self, host, senders):
        """Start counting the bytes of the IP packets that each sender gets through to a host."""
        counters = (f"ip saddr {self._addresses[sender]} counter" for sender in senders)
        self._filter(host, "; ".join(counters))

    def counted(self, host):
        rules = call(*self._enter(host), "nft", "list", "ruleset")
        return [int(number) for number in re.findall(r"bytes (\d+)", rules)]

    def round_trip(self, host, other):
        """The mean of ten, in seconds."""
        ping = [*self._enter(host), "ping", "-q", "-i", "0.2", "-w", "20", self._addresses[other]]
        call(*ping, "-c", "1")
        return float(re.search(r"= [\d.]+/([\d.]+)/", call(*ping, "-c", "10"))[1]) / 1000

    def _serve(self, *words):
        # Both programs end when their input does.
        process = subprocess.Popen(
            [*self._enter("switch"), *words], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        )
        self._resources.enter_context(process)
        self._resources.callback(process.kill)

    def _filter(self, host, rule):
        # Before fragments are joined, since a radio loses each by itself.
        chain = f"chain arriving {{ type filter hook prerouting priority 0; {rule}; }}"
        call(*self._enter(host), "nft", "-f", "-", text=f"table ip faults {{\n{chain}\n}}\n")

    def _add_namespace(self, host):
        call("ip", "netns", "add", self._namespace(host))
        self._resources.callback(call, "ip", "netns", "delete", self._namespace(host))
        self._ip(host, "link set lo up")

    def _namespace(self, host):
        return f"lie_ekf-{os.getpid()}-{host}"

    def _enter(self, host):
        return ["ip", "netns", "exec", self._namespace(host)]

    def _ip(self, host, command):
        call("ip", "-netns", self._namespace(host), *command.split())


@pytest.fixture
def network(tmp_path):
    with ExitStack() as resources:
        yield Network(resources, tmp_path)
