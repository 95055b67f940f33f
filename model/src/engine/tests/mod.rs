mod admission;
mod histories;
mod lending;
mod upkeep;
