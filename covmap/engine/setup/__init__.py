"""From a study to a `Job`: its inputs read and checked against each other, and each site with its models."""
