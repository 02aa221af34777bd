"""A carrier with no hub: each process is a Zenoh router that dials only the peers it is given."""
