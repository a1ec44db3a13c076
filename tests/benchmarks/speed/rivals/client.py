"""A paho client that fuses with FilterPy, or only echoes: python -m … PORT fuse|echo."""

import json
import socket
import sys

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.benchmarks.speed.rivals.filters import Tracker

trackers = {}


def fuse(client, _, message):
    device, reading = message.topic.split("/")[1], json.loads(message.payload)
    if (tracker := trackers.get(device)) is None:
        tracker = trackers[device] = Tracker(reading["ts"])
    tracker.fuse(reading["ts"], reading["x"], reading["y"])
    client.publish(f"fused/cars/{device}", json.dumps(tracker.estimate(device)), qos=1)


def echo(client, _, message):
    client.publish(f"fused/cars/{message.topic.split('/')[1]}", message.payload, qos=1)


def main(port, job):
    """With the settings that spare it the usual stalls: wide windows, and no Nagle delay."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "rival", protocol=mqtt.MQTTv5)
    client.on_socket_open = lambda *given: given[2].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.on_connect = lambda *_: client.subscribe("cars/+/gps", qos=1)
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.on_message = {"fuse": fuse, "echo": echo}[job]
    client.max_inflight_messages_set(0)
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum = 1000
    client.connect("127.0.0.1", int(port), keepalive=600, properties=properties)
    client.loop_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
