"""Turn a Pyro model into a validated potential energy on flat, unconstrained vectors."""
