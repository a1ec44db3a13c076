"""MQTT: sessions, acknowledgements and the embedded broker."""
