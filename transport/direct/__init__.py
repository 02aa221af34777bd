"""Direct TCP links to partners and to the coordinator, agreed through the broker and sealed."""
