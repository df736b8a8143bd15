//! What an operator sees of real daemons, through the tools that an operator uses.

mod admin;
mod page;
mod prometheus;
mod site;
mod status;
mod wireshark;
