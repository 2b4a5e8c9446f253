"""Reading users' files and writing results. Nothing here knows a model or a study."""
