"""The four world views as small general-purpose executives. They know nothing of queues."""
