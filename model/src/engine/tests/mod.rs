mod admission;
mod edges;
mod histories;
mod lending;
mod upkeep;
