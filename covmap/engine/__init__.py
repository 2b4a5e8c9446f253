"""From a study to values: job, scene, links, best server. `docs/architecture.md` gives the tour."""
