//! Video across lines with real delay, queues and loss.
