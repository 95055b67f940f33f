//! Coordinators that are far apart, far behind, or have lost their folders.
