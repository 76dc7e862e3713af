"""Holds the network namespaces of network.ts, and carries packets between its regions after a delay.

It is in Python because Node can neither change its namespace nor open a TUN device. Each line of its input is a JSON
array of a method of Router and its arguments, and is answered by one line. The namespaces have no names: they exist
as open files of this process. When the input ends, as it does if the test crashes, the router kills the processes in
them and exits, and the kernel removes the rest.
"""

import collections
import contextlib
import ctypes
import fcntl
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time

CLONE_NEWNET = 0x40000000
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4 = 0x1, 0x2
# Each packet starts with this many bytes that describe its segments. They are passed on as they are.
VNET_HEADER = 10
# Region N has the addresses 10.N.0.0/24, so this byte of a packet is the number of the region that it is for.
DESTINATION = VNET_HEADER + 17

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def current_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


OUTSIDE = current_namespace()


@contextlib.contextmanager
def inside(namespace):
    checked(libc.setns(namespace, CLONE_NEWNET))
    try:
        yield
    finally:
        checked(libc.setns(OUTSIDE, CLONE_NEWNET))


def path_of(namespace):
    return f"/proc/{os.getpid()}/fd/{namespace}"


def ip(*commands):
    done = subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, capture_output=True)
    if done.returncode != 0:
        raise OSError(f"ip failed: {done.stderr}")


def sysctl(name, value):
    with open(f"/proc/sys/net/{name}", "w") as file:
        file.write(value)


def copy(source, sink):
    try:
        while data := source.recv(1 << 18):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def relay(client, namespace, target):
    with inside(namespace):
        server = socket.socket()
    with client, server, contextlib.suppress(OSError):
        # Node 20's first `fetch` can hang if its connection is closed before it has sent anything.
        client.recv(1, socket.MSG_PEEK)
        server.connect(target)
        for end in client, server:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        answers = in_background(copy, server, client)
        copy(client, server)
        answers.join()


class Router:
    def __init__(self, delay):
        self.delay = delay
        self.namespaces = {}
        self.devices = {}
        self.dropping = set()
        self.carried = collections.Counter()
        # Every packet waits equally long, so they are due in the order of their arrival.
        self.in_flight = collections.deque()

    def new_namespace(self, address):
        with inside(OUTSIDE):
            checked(libc.unshare(CLONE_NEWNET))
            self.namespaces[address] = current_namespace()
            with contextlib.suppress(FileNotFoundError):
                sysctl("ipv6/conf/default/disable_ipv6", "1")
            ip("link set lo up")
        return self.namespaces[address]

    def add_region(self, region):
        """Makes a region's first host, which is also its switch and its gateway."""
        namespace = self.new_namespace(f"10.{region}.0.1")
        with inside(namespace):
            device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"wan", IFF_TUN | IFF_NO_PI | IFF_VNET_HDR))
            # TCP keeps its usual segment size, and so its usual slow start, but hands over up to 64 KiB at a time.
            fcntl.ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
            sysctl("ipv4/ip_forward", "1")
            ip(
                f"link add lan address 02:00:00:00:{region:02x}:01 type bridge mcast_snooping 0",
                f"address add 10.{region}.0.1/24 dev lan",
                "link set lan up",
                "link set wan txqueuelen 10000 up",
                f"route add 10.0.0.0/8 dev wan src 10.{region}.0.1",
                "route add 224.0.0.0/4 dev lan",
            )
        self.devices[region] = device
        return path_of(namespace)

    def add_host(self, region, host):
        namespace = self.new_namespace(f"10.{region}.0.{host}")
        with inside(self.namespaces[f"10.{region}.0.1"]):
            ip(
                f"link add host{host} type veth peer name lan netns {path_of(namespace)}",
                f"link set host{host} master lan up",
            )
        with inside(namespace):
            ip(
                f"address add 10.{region}.0.{host}/24 dev lan",
                "link set lan up",
                f"route add 10.0.0.0/8 via 10.{region}.0.1",
                "route add 224.0.0.0/4 dev lan",
            )
        return path_of(namespace)

    def forward(self, source, address, port):
        """Returns a loopback port outside. Each connection to it is made again, from `source` to the address."""
        listener = socket.create_server(("127.0.0.1", 0))

        def accept():
            while True:
                in_background(relay, listener.accept()[0], self.namespaces[source], (address, port))

        in_background(accept)
        return listener.getsockname()[1]

    def drop(self, links):
        self.dropping = {tuple(link) for link in links}

    def count(self):
        return [[*link, size] for link, size in self.carried.items()]

    def receive(self, region):
        with contextlib.suppress(BlockingIOError):
            for _ in range(64):
                packet = os.read(self.devices[region], 1 << 17)
                link = (region, packet[DESTINATION])
                if link[1] in self.devices and link not in self.dropping:
                    self.in_flight.append((time.monotonic() + self.delay, link, packet))

    def deliver(self):
        while self.in_flight and self.in_flight[0][0] <= time.monotonic():
            _, link, packet = self.in_flight.popleft()
            if link not in self.dropping:
                os.write(self.devices[link[1]], packet)
                self.carried[link] += len(packet) - VNET_HEADER

    def answer(self, line):
        method, *arguments = json.loads(line)
        try:
            answer = {"result": getattr(self, method)(*arguments)}
        except OSError as error:
            answer = {"error": str(error)}
        print(json.dumps(answer), flush=True)

    def run(self):
        unread = b""
        while True:
            wait = max(0, self.in_flight[0][0] - time.monotonic()) if self.in_flight else None
            ready, _, _ = select.select([0, *self.devices.values()], [], [], wait)
            for region, device in self.devices.items():
                if device in ready:
                    self.receive(region)
            self.deliver()
            if 0 in ready:
                data = os.read(0, 1 << 16)
                if not data:
                    return
                *lines, unread = (unread + data).split(b"\n")
                for line in lines:
                    self.answer(line)

    def kill_processes(self):
        """Only the test has started processes in these namespaces."""
        ours = {os.readlink(path_of(namespace)) for namespace in self.namespaces.values()}
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if int(pid) != os.getpid() and os.readlink(f"/proc/{pid}/ns/net") in ours:
                    os.kill(int(pid), signal.SIGKILL)


# On a busy machine, packets must still arrive on time.
with contextlib.suppress(PermissionError):
    os.nice(-10)
router = Router(float(sys.argv[1]) / 1000)
try:
    router.run()
finally:
    router.kill_processes()
