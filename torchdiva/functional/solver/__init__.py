"""FastDIVA's iterations, and where they start. `fastdiva` has the Newton step."""
