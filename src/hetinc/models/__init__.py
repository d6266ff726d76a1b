"""The published models. Each folder offers the same verbs: see docs/architecture.md."""
