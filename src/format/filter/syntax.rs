//! Turns a filter's text into SQL's syntax tree.
//!
//! The parser knows all of SQL, and is shown only the words of a filter. So its time and its depth are bounded, and a
//! column such as `time` is never taken for a keyword.

use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, DuckDbDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, Whitespace, Word};

use crate::base::spelling;
use crate::format::filter::error::{Error, MAX_DEPTH, MAX_LENGTH, MAX_WORDS, excerpt};
use crate::format::filter::value::Type;

const KEYWORDS: [Keyword; 14] = [
    Keyword::AND,
    Keyword::BETWEEN,
    Keyword::DISTINCT,
    Keyword::ESCAPE,
    Keyword::FALSE,
    Keyword::FROM,
    Keyword::ILIKE,
    Keyword::IN,
    Keyword::IS,
    Keyword::LIKE,
    Keyword::NOT,
    Keyword::NULL,
    Keyword::OR,
    Keyword::TRUE,
];
/// These are keywords only before a quoted value.
const TIME_TYPES: [Keyword; 3] = [Keyword::DATE, Keyword::TIMESTAMP, Keyword::TIMESTAMPTZ];

/// A keyword that fails to parse is not tried again as a name.
#[derive(Debug)]
struct Strict;

impl Dialect for Strict {
    fn is_identifier_start(&self, character: char) -> bool {
        DuckDbDialect {}.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        DuckDbDialect {}.is_identifier_part(character)
    }

    fn is_reserved_for_identifier(&self, _: Keyword) -> bool {
        true
    }
}

/// Also returns the places of the columns that it names. In the tree, they are spelt as in `columns`.
pub fn parse(text: &str, columns: &[(&str, Type)]) -> Result<(Expr, Vec<usize>), Error> {
    let mut tokens = tokenize(text)?;
    let mut used = Vec::new();
    for at in 0..tokens.len() {
        let before = at.checked_sub(1).map(|before| &tokens[before].token);
        let after = tokens.get(at + 1).map(|after| &after.token);
        if let Some(column) = screen(before, &tokens[at].token, after, columns)? {
            tokens[at].token = Token::make_word(columns[column].0, Some('"'));
            used.push(column);
        }
    }
    used.sort_unstable();
    used.dedup();
    // The whole, the innermost comparison and its operand are a level each.
    let mut parser = Parser::new(&Strict).with_recursion_limit(MAX_DEPTH + 3).with_tokens_with_locations(tokens);
    let expression = parser.parse_expr().map_err(|error| match error {
        ParserError::RecursionLimitExceeded => Error::TooDeep,
        ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => syntax(&cause),
    })?;
    match parser.peek_token() {
        TokenWithSpan { token: Token::EOF, .. } => Ok((expression, used)),
        TokenWithSpan { token, span } => Err(syntax(&format!("Expected: `and` or `or`, found: {token}{}", span.start))),
    }
}

fn syntax(cause: &str) -> Error {
    let cause = cause.replace("found: EOF", "found: its end").replace("Expected: ", "expected ");
    let cause = excerpt(&cause.replace("found: ", "found ").replace(" at Line: 1, Column: ", " at character "));
    let may_be_address = cause.contains("found .") || cause.contains("found :");
    Error::Syntax(if may_be_address { cause + "; put an address in single quotes" } else { cause })
}

/// Leaves out spaces and comments.
fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>, Error> {
    if text.len() > MAX_LENGTH {
        return Err(Error::TooLong);
    }
    let tokens = Tokenizer::new(&DuckDbDialect {}, text).tokenize_with_location();
    let mut tokens = tokens.map_err(|error| syntax(&error.to_string()))?;
    tokens.retain(|found| match &found.token {
        // DuckDB ends a comment at a carriage return too, and would read on from there.
        Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) => comment.trim_end().contains('\r'),
        Token::Whitespace(_) => false,
        _ => true,
    });
    let is_listed = |token: &Token| matches!(token, Token::Number(..) | Token::SingleQuotedString(_) | Token::Comma);
    if tokens.iter().filter(|found| !is_listed(&found.token)).count() > MAX_WORDS {
        return Err(Error::TooLong);
    }
    if tokens.is_empty() { Err(Error::Empty) } else { Ok(tokens) }
}

fn is_comparison(token: &Token) -> bool {
    matches!(token, Token::Eq | Token::DoubleEq | Token::Neq | Token::Lt | Token::LtEq | Token::Gt | Token::GtEq)
}

/// Refuses a token that no filter has. Returns the column that it names, if it does.
fn screen(
    before: Option<&Token>,
    token: &Token,
    after: Option<&Token>,
    columns: &[(&str, Type)],
) -> Result<Option<usize>, Error> {
    let is_before_text = matches!(after, Some(Token::SingleQuotedString(_)));
    match token {
        Token::Word(word) if KEYWORDS.contains(&word.keyword) => Ok(None),
        Token::Word(word) if TIME_TYPES.contains(&word.keyword) && is_before_text => Ok(None),
        Token::Word(word) if after == Some(&Token::LParen) => {
            Err(Error::Unsupported(format!("a function such as `{}`", excerpt(&word.value))))
        }
        Token::Word(word) if matches!(word.quote_style, None | Some('"')) => find(word, before, columns).map(Some),
        Token::Number(_, false) | Token::SingleQuotedString(_) => Ok(None),
        Token::LParen | Token::RParen | Token::Comma | Token::Minus | Token::Plus => Ok(None),
        _ if is_comparison(token) => Ok(None),
        _ => Err(Error::Unsupported(format!("`{}`", excerpt(&token.to_string())))),
    }
}

fn find(word: &Word, before: Option<&Token>, columns: &[(&str, Type)]) -> Result<usize, Error> {
    if let Some(column) = columns.iter().position(|(name, _)| name.eq_ignore_ascii_case(&word.value)) {
        return Ok(column);
    }
    let name = excerpt(&word.value);
    let is_pattern = matches!(before, Some(Token::Word(Word { keyword: Keyword::LIKE | Keyword::ILIKE, .. })));
    if is_pattern || before.is_some_and(|before| is_comparison(before) || *before == Token::Comma) {
        return Err(Error::Unquoted(name));
    }
    let names: Vec<&str> = columns.iter().map(|(name, _)| *name).collect();
    Err(Error::UnknownColumn(spelling::Unknown::new("column", &name, &names)))
}
