"""The intermediate representation: graph nodes, the primitives on them, and graph rewriting."""
