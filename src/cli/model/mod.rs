//! `sheaf model`

mod answer;
mod buffers;
mod frames;
mod inputs;
mod queues;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::output::{Failure, Outcome, print, print_json};
use crate::config::document::{self, Node};
use answer::Answer;
use inputs::{Inputs, Refusal};

/// A model as the command offers it.
struct Model {
    name: &'static str,
    about: &'static str,
    /// Flags that the model answers.
    example: &'static str,
    /// Each key of `--input` with its help. Its flag is the key with hyphens.
    keys: &'static [(&'static str, &'static str)],
    solve: fn(&Inputs, &mut Answer) -> Result<(), Refusal>,
}

fn models() -> impl Iterator<Item = &'static Model> {
    [frames::MODELS, queues::MODELS, buffers::MODELS].into_iter().flatten()
}

fn flag(key: &str) -> String {
    key.replace('_', "-").to_lowercase()
}

impl Model {
    fn command(&self) -> Command {
        let input = |&(key, help): &(&'static str, &'static str)| {
            let arg = Arg::new(key).long(&*flag(key).leak()).value_name("VALUE").help(help);
            arg.allow_hyphen_values(true)
        };
        let file = Arg::new("input").long("input").value_name("FILE");
        let file_help = "A JSON or YAML map of the inputs, with underscores in its keys; \
                         flags override it";
        let json = Arg::new("json").long("json").action(ArgAction::SetTrue);
        Command::new(self.name)
            .about(self.about)
            .after_help(format!("Example:\n  sheaf model {} {}", self.name, self.example))
            .arg_required_else_help(true)
            .args(self.keys.iter().map(input))
            .arg(file.value_parser(value_parser!(PathBuf)).help(file_help))
            .arg(json.help("Print one JSON object"))
    }

    fn answer(&self, file: Option<&Node>, flags: &[Node]) -> Result<Answer, Refusal> {
        let mut answer = Answer::default();
        let inputs = Inputs::new(self, file, flags)?;
        match (self.solve)(&inputs, &mut answer) {
            Ok(()) => Ok(answer),
            Err(Refusal::Unstable(condition)) => Ok(answer.unstable(condition)),
            Err(refusal) => Err(inputs.locate(refusal)),
        }
    }
}

/// The subcommands come from the table of models, so they are built by hand.
pub struct Args {
    model: &'static Model,
    matches: ArgMatches,
}

impl clap::Args for Args {
    fn augment_args(command: Command) -> Command {
        let command = command.subcommand_value_name("NAME").subcommand_help_heading("Models");
        let command = command.subcommand_required(true).arg_required_else_help(true);
        command.subcommands(models().map(Model::command))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Args {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let chosen = models().find_map(|model| {
            Some(Self { model, matches: matches.subcommand_matches(model.name)?.clone() })
        });
        chosen.ok_or_else(|| clap::Error::new(clap::error::ErrorKind::MissingSubcommand))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|args| *self = args)
    }
}

impl Args {
    fn answer(&self) -> Result<Answer, Refusal> {
        let file = self.matches.get_one::<PathBuf>("input").map(|path| document::read(path));
        let flags = self.model.keys.iter().filter_map(|&(key, _)| {
            let text = self.matches.get_one::<String>(key)?;
            Some(document::flag(&format!("--{}", flag(key)), key, text))
        });
        self.model.answer(file.transpose()?.as_ref(), &flags.collect::<Result<Vec<_>, _>>()?)
    }
}

pub fn run(args: Args) -> Outcome {
    let answer = args.answer().map_err(Failure::usage)?;
    if args.matches.get_flag("json") { print_json(&answer) } else { print(answer) }
}
