"""Taking alarms from the outbox to files, webhooks and Alertmanager."""
