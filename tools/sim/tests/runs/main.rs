//! Short runs of the simulator and of the fuzz targets.

mod fuzz;
mod mutants;
mod seeded;
