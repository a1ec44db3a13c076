"""Kalman-filter sensor fusion for MQTT devices."""
