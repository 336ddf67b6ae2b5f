//! Scores of a tree ensemble with columns replaced, at a cost that does not depend on the
//! number of columns: a row can change leaf only below a split on a replaced column.

mod arrivals;
mod draws;
mod forest;
mod rerouting;
mod routing;

pub use forest::{Forest, Layout};
pub use routing::Routed;
