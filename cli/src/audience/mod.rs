//! Made-up viewers on a live cluster: `matinee load` and `matinee demo`.
//!
//! Their requests come from the planner's own workloads, so a run can be set beside its plan.

mod crowd;
mod demo;
mod load;

pub use demo::Demo;
pub use load::Load;
