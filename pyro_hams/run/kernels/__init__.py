"""The kernels: Pyro's protocol, and a class that names each scheme."""
