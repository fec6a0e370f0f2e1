//! Runs the service as real processes on real servers, and talks to it over HTTP.

mod client;
mod end_to_end;
mod lifecycle;
mod load;
mod process;
mod scrape;
mod seed;
