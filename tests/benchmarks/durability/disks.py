"""The daemon on file systems that fill up or fail. It needs root, loop devices, and the three mkfs programs.

python -m tests.benchmarks.durability.disks [FAULT …]

Each reading takes one `seq`, and the broker delivers again what was not acknowledged. So whatever the stored
`seq` lacks in the end was acknowledged and lost.
"""

import contextlib
import errno
import fcntl
import json
import os
import struct
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from kalmq.config.loader import load_config
from kalmq.shard.devices import describe_device
from tests.benchmarks.durability.common import conclude
from tests.support.brokers import Mosquitto
from tests.support.carts import carts, fix
from tests.support.clients import Listener, new_client
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

RATE, SYNC_S, BROKEN_S = 50, 1.0, 45
"""The fault lasts long enough for Linux to write back by itself, which it does after about 30 s."""
_SHUT_DOWN, _WITHOUT_FLUSH = 0x8004587D, 2


def shell(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


class Image:
    """A file system in a sparse file on a tmpfs. When that tmpfs is full, writes to the device fail."""

    def __init__(self, folder, kind):
        self.kind, self.below, self.root = kind, folder / "below", folder / "disk"
        self.file = self.below / "image"

    def __enter__(self):
        self.below.mkdir()
        self.root.mkdir()
        shell("mount", "-t", "tmpfs", "-o", "size=400M", "tmpfs", self.below)
        shell("truncate", "-s", "320M", self.file)
        shell(f"mkfs.{self.kind}", "-q", self.file)
        self.mount()
        return self

    def __exit__(self, *exception):
        subprocess.run(["umount", self.root], capture_output=True)
        shell("umount", "--lazy", self.below)

    def mount(self):
        shell("mount", "-o", "loop", self.file, self.root)


def fill(folder):
    """Until not a block is left, also of those that a sync sets free."""
    for round in range(3):
        with (folder / f"filler{round}").open("wb", buffering=0) as file:
            for size in (1 << 20, 4096):
                try:
                    while True:
                        file.write(bytes(size))
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
        os.sync()


def fill_disk(image):
    # On XFS and btrfs a copy shares its blocks, so that overwriting a file needs room too.
    shell("cp", "--reflink=auto", "--recursive", image.root / "store", image.root / "copy")
    with contextlib.suppress(OSError):
        fill(image.root)


def make_room(image, daemon):
    for file in image.root.glob("filler*"):
        file.unlink()
    os.sync()


def abort(image):
    """As the kernel does after an error of the device: nothing more is written, not even its own journal."""
    folder = os.open(image.root, os.O_RDONLY)
    fcntl.ioctl(folder, _SHUT_DOWN, struct.pack("I", _WITHOUT_FLUSH))
    os.close(folder)


def fail_device(image):
    """Writes succeed, as they only reach memory. It is the sync that fails."""
    fill(image.below)


def mend_device(image, daemon):
    shell("mount", "-o", "remount,size=800M", image.below)
    Path("/proc/sys/vm/drop_caches").write_text("1")


def repair(image, daemon):
    """ext4 does not come back from an error until it is mounted anew."""
    daemon.kill()
    mend_device(image, daemon)
    shell("umount", image.root)
    subprocess.run(["e2fsck", "-p", image.file], capture_output=True)
    image.mount()


FAULTS = {
    "aborted-ext4": ("ext4", abort, repair),
    "failing-ext4": ("ext4", fail_device, repair),
    "failing-xfs": ("xfs", fail_device, mend_device),
    "full-ext4": ("ext4", fill_disk, make_room),
    "full-btrfs": ("btrfs", fill_disk, make_room),
    "full-xfs": ("xfs", fill_disk, make_room),
}


@contextlib.contextmanager
def steady_sensor(broker):
    """Yields the list of the stamps sent."""
    client, stamps, done = new_client(), [], threading.Event()

    def send():
        while not done.wait(1 / RATE):
            stamps.append(time.time())
            client.publish(*fix("cart", stamps[-1]), 1).wait_for_publish()

    client.connect(broker.host, broker.port)
    client.loop_start()
    (sender := threading.Thread(target=send)).start()
    try:
        yield stamps
    finally:
        done.set()
        sender.join()
        client.disconnect()
        client.loop_stop()


def run(folder, name):
    kind, harm, mend = FAULTS[name]
    with Image(folder, kind) as image, Mosquitto(folder / "broker") as broker, Listener(broker) as heard:
        settings = carts(store=f"sqlite:///{image.root}/store/kalmq.db?sync={SYNC_S}")
        with DaemonProcess(folder / "daemon", broker.url, settings) as daemon:
            with steady_sensor(broker) as stamps:
                time.sleep(5.5)
                harm(image)
                time.sleep(BROKEN_S)
                during = {"/readyz": daemon.get("/readyz")[0], "exit code": daemon.process.poll()}
                during["errors counted"] = daemon.metric("kalmq_store_errors_total")
                mend(image, daemon)
                time.sleep(5)
                if restarted := daemon.process.poll() is not None:
                    daemon.start()
                daemon.wait_ready()
            wait_until(lambda: json.loads(heard.messages[-1][1])["time"] > stamps[-1] - 1e-3)
            time.sleep(2 * SYNC_S)
            daemon.kill()
        # What counts is on the device, not in memory.
        shell("umount", image.root)
        image.mount()
        [stored] = describe_device(load_config(daemon.config_path), "cart")
        errors = [line.partition(" error ")[2].strip() for line in daemon.log().splitlines()]
    return {
        "during the fault": during,
        "log": [line.replace(str(folder), "") for line in errors if line][:2],
        "needed a restart": restarted,
        "sent": len(stamps),
        "lost": len(stamps) - stored["estimate"]["seq"],
    }


def passed(figures):
    told = figures["during the fault"]["/readyz"] != 200 and figures["log"]
    return bool(told) and figures["lost"] <= RATE * SYNC_S


if __name__ == "__main__":
    results = {}
    for name in sys.argv[1:] or FAULTS:
        with tempfile.TemporaryDirectory() as temporary:
            results[name] = run(Path(temporary), name)
    conclude(results, all(map(passed, results.values())))
