"""Direct TCP links between partners, agreed through the broker and sealed."""
