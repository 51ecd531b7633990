"""This package implements Pyro's kernel protocol, with a public class for each scheme."""
