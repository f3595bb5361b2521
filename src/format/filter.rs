//! Filters: SQL `WHERE` clauses that choose the same rows as they do in DuckDB. What cannot be evaluated as DuckDB
//! would is refused. `docs/reference/query.md` describes the language.
//!
//! ```text
//! let filter = Filter::parse("sc_status >= 500", &[("host", Type::Text), ("sc_status", Type::Number)])?;
//! assert!(filter.matches(|column| [Value::Text(b"a.example"), Value::Number(503)][column]));
//! ```

mod compile;
mod condition;
mod error;
mod like;
mod literal;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

use condition::Condition;
pub use condition::{Bounds, Summary};
pub use error::Error;
pub use value::{Type, Value};

/// It knows a column by its place in the list that it was parsed against.
#[derive(Clone, Debug)]
pub struct Filter {
    text: String,
    condition: Condition,
    columns: Vec<usize>,
}

impl Filter {
    pub fn parse(text: &str, columns: &[(&str, Type)]) -> Result<Filter, Error> {
        let (expression, used) = syntax::parse(text, columns)?;
        let condition = compile::compile(&expression, columns)?;
        Ok(Filter { text: text.to_owned(), condition, columns: used })
    }

    /// As it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The columns that it reads, in order, each once.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// The texts that it asks the column at this place to equal, or not to.
    pub fn texts_for(&self, column: usize) -> Vec<&[u8]> {
        self.condition.texts_for(column)
    }

    /// Whether it is true of a row. As in SQL, unknown is not true. `row` gives a column's value, in that column's type.
    #[inline]
    pub fn matches<'v>(&self, row: impl Fn(usize) -> Value<'v>) -> bool {
        self.condition.holds(&row)
    }

    /// False only if it is true of none of the rows that are summed up.
    pub fn may_match(&self, rows: &dyn Summary) -> bool {
        self.condition.may_hold(rows)
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Filter) -> bool {
        self.text == other.text && self.columns == other.columns
    }
}

impl Eq for Filter {}
