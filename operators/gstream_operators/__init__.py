"""The stages that turn records into observations, and keep and deliver alarms."""
