mod copies;
mod files;
mod links;
