//! This release beside 0.1.0, as in a cluster that is upgraded one process at a time.
