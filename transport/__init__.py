"""The MQTT connection, its settings and the embedded broker. Private."""
