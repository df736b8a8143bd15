//! A model's inputs, from its flags and its `--input` file.

use super::{Model, flag};
use crate::config::Problem;
use crate::config::document::{Map, Node, Value, one_of};
use crate::config::units::{self, Parsed};
use crate::model::mmpp::Mmpp;
use crate::model::{Distribution, NoAnswer};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Placed(#[from] Problem),
    #[error("`{name}` must be {rule}")]
    Named { name: &'static str, rule: String },
    #[error("unstable: {0}")]
    Unstable(String),
}

impl From<NoAnswer> for Refusal {
    fn from(why: NoAnswer) -> Self {
        match why {
            NoAnswer::BadInput { name, rule } => Self::Named { name, rule },
            NoAnswer::Unstable(condition) => Self::Unstable(condition),
        }
    }
}

type Read<T> = Result<T, Refusal>;
type Reader<T> = fn(&Node) -> Read<T>;

pub struct Inputs<'a> {
    model: &'a Model,
    file: Option<Map<'a>>,
    flags: &'a [Node],
}

impl<'a> Inputs<'a> {
    pub fn new(model: &'a Model, file: Option<&'a Node>, flags: &'a [Node]) -> Read<Self> {
        let keys: Vec<&str> = model.keys.iter().map(|&(key, _)| key).collect();
        let file = file.map(|file| file.map(&format!("the input of `{}`", model.name), &keys));
        Ok(Self { model, file: file.transpose()?, flags })
    }

    fn node(&self, key: &str) -> Option<&'a Node> {
        let flag = self.flags.iter().find(|flag| *flag.key == *key);
        flag.or_else(|| self.file.as_ref()?.node(key))
    }

    /// Points a refusal by name at the place where that input was given.
    pub fn locate(&self, refusal: Refusal) -> Refusal {
        let Refusal::Named { name, .. } = refusal else { return refusal };
        let help = self.model.keys.iter().find(|&&(key, _)| key == name);
        match self.node(name).zip(help) {
            Some((node, (_, help))) => node.place.problem(refusal, help).into(),
            None => refusal,
        }
    }

    pub fn optional<T>(&self, key: &'static str, read: Reader<T>) -> Read<Option<T>> {
        self.node(key).map(read).transpose()
    }

    pub fn get<T>(&self, key: &'static str, read: Reader<T>) -> Read<T> {
        self.optional(key, read)?.ok_or_else(|| {
            let Model { name, example, .. } = self.model;
            let rule = format!(
                "given, as --{} or in --input; for example:\n  sheaf model {name} {example}",
                flag(key)
            );
            Refusal::Named { name: key, rule }
        })
    }
}

fn finite(text: &str) -> Parsed<f64> {
    let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| "write a number, such as `40`, `0.25` or `1e-6`".to_owned())
}

fn time(text: &str) -> Parsed<f64> {
    let with_unit = |_| units::wait(text).map(|time| time.as_secs_f64());
    let advice = |_| "write seconds, such as `0.02`, or a time such as `20ms`".to_owned();
    finite(text).or_else(with_unit).map_err(advice)
}

pub fn number(node: &Node) -> Read<f64> {
    Ok(node.parse(finite)?)
}

pub fn seconds(node: &Node) -> Read<f64> {
    Ok(node.parse(time)?)
}

pub fn whole(node: &Node) -> Read<u64> {
    let is_whole = |number: &f64| (0.0..=1e15).contains(number) && number.fract() == 0.0;
    let advice = || "write a whole number from 0 to 1e15".to_owned();
    Ok(node.parse(|text| finite(text).ok().filter(is_whole).ok_or_else(advice))? as u64)
}

/// Whether `fill` is `full`.
pub fn full_only(node: &Node) -> Read<bool> {
    Ok(node.parse(|text| one_of(text, &[("any", false), ("full", true)]))?)
}

/// A list, or numbers between commas.
pub fn numbers(node: &Node) -> Read<Vec<f64>> {
    match &node.value {
        Value::List(items) => items.iter().map(number).collect(),
        _ => Ok(node.parse(|text| text.split(',').map(finite).collect())?),
    }
}

/// Numbers in groups of `N`, whether nested or in one list.
pub fn groups<const N: usize>(node: &Node, form: &str) -> Read<Vec<[f64; N]>> {
    let nested = node.items().iter().any(|item| matches!(item.value, Value::List(_)));
    let mut groups = Vec::new();
    for list in if nested { node.items() } else { std::slice::from_ref(node) } {
        match numbers(list)?.as_chunks() {
            (whole @ [_, ..], []) => groups.extend_from_slice(whole),
            _ => {
                let cause = format!("`{}` takes numbers in groups of {N}", node.key);
                return Err(list.place.problem(cause, format!("write {form}")).into());
            }
        }
    }
    Ok(groups)
}

/// Exactly one group.
pub fn group<const N: usize>(node: &Node, form: &str) -> Read<[f64; N]> {
    let cause = || format!("`{}` takes {N} numbers", node.key);
    match groups(node, form)?[..] {
        [one] => Ok(one),
        _ => Err(node.place.problem(cause(), format!("write {form}")).into()),
    }
}

pub fn mmpp_rates(node: &Node) -> Read<[f64; 4]> {
    group(node, "the rate in each of two states, then the rate at which each is left")
}

pub fn mmpp(node: &Node) -> Read<Mmpp> {
    let [r1, r2, g1, g2] = mmpp_rates(node)?;
    Ok(Mmpp::new([r1, r2], [g1, g2])?)
}

pub fn sizes(node: &Node) -> Read<Distribution> {
    table("sizes", node, finite)
}

pub fn gaps(node: &Node) -> Read<Distribution> {
    let Value::Map(_) = node.value else { return table("gaps", node, time) };
    let map = node.map("`gaps`", &["gamma_mean", "gamma_scv", "values", "probs"])?;
    if map.node("gamma_mean").or(map.node("gamma_scv")).is_none() {
        return table("gaps", node, time);
    }
    let map = node.map("a gamma law", &["gamma_mean", "gamma_scv"])?;
    Ok(Distribution::gamma(map.require("gamma_mean", time)?, map.require("gamma_scv", finite)?)?)
}

/// `{ values, probs }`, or `value:prob,value:prob`, or one value.
fn table(name: &'static str, node: &Node, value: fn(&str) -> Parsed<f64>) -> Read<Distribution> {
    let (values, probs): (Vec<f64>, Vec<f64>) = if let Value::Map(_) = node.value {
        let map = node.map(&format!("`{name}`"), &["values", "probs"])?;
        (map.list("values", value)?, map.list("probs", finite)?)
    } else {
        let point = |text: &str| {
            let (text, prob) = text.split_once(':').unwrap_or((text, "1"));
            Ok((value(text)?, finite(prob)?))
        };
        let advice = |_: String| "write `20:0.6,50:0.4`, or a map of `values` and `probs`".into();
        node.parse(|text| text.split(',').map(point).collect::<Parsed<_>>().map_err(advice))?
    };
    Ok(Distribution::checked(name, &values, &probs)?)
}
