"""Every setting of an agent or a coordinator, declared once."""
