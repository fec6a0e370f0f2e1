//! The typed methods of one index. Each builds a query and calls the runtime.
//!
//! None is an `async fn` or has a closure, since each of those is one more body for the compiler to check.

use proc_macro2::TokenStream;
use syn::Ident;

use super::Context;
use super::query::{Form, IndexCode};
use crate::model::Kind;

/// The parameters that methods have besides a key's fields.
pub(super) const PARAMETERS: [&str; 4] = ["keys", "options", "load", "write"];

pub(super) struct Method {
    name: Ident,
    doc: String,
    /// Whether writer-only handles have it too.
    pub(super) is_on_writer: bool,
    /// Its signature after the name, and its body.
    definition: TokenStream,
    /// The same on a blocking view, which holds the handle in its second field.
    blocking: TokenStream,
}

impl Method {
    pub(super) fn on_handle(&self, context: &Context<'_>) -> TokenStream {
        let (Self { name, doc, definition, .. }, vis) = (self, &context.entity.vis);
        code!(#[doc = #doc] #[inline] #vis fn #name #definition)
    }

    pub(super) fn on_blocking(&self, context: &Context<'_>, handle: &Ident) -> TokenStream {
        let (Self { name, blocking, .. }, vis) = (self, &context.entity.vis);
        let doc = format!("[`{handle}::{name}`] for sync code.");
        code!(#[doc = #doc] #vis fn #name #blocking)
    }
}

pub(super) fn of_index(context: &Context<'_>, code: &IndexCode<'_>) -> Vec<Method> {
    let writer = Writer { context, code, form: Form::Usual };
    let mut methods = writer.reads();
    methods.extend(writer.reads_with_options());
    methods.extend([writer.get_or_load(false), writer.get_or_load(true)]);
    methods.extend(writer.writes());
    if code.has_borrowed_form() {
        methods.extend(Writer { form: Form::Borrowed, ..writer }.reads());
    }
    methods
}

struct Writer<'a> {
    context: &'a Context<'a>,
    code: &'a IndexCode<'a>,
    form: Form,
}

/// How a method takes its keys.
struct Keys {
    parameters: TokenStream,
    /// The parameters' names, to pass them on.
    arguments: TokenStream,
    /// What the runtime takes: a query, or a slice and the function that makes a query of an element.
    queries: TokenStream,
}

impl Keys {
    fn with_options(self, context: &Context<'_>) -> Self {
        let (Self { parameters, arguments, queries }, runtime) = (self, &context.entity.runtime);
        Self {
            parameters: code!(#parameters, options: #runtime::ReadOptions),
            arguments: code!(#arguments, options),
            queries,
        }
    }
}

impl Writer<'_> {
    fn one_key(&self) -> Keys {
        let names = self.code.names();
        Keys {
            parameters: self.code.parameters(&names, self.form, &code!()),
            arguments: code!(#(#names),*),
            queries: self.code.query_of(&names),
        }
    }

    fn many_keys(&self) -> Keys {
        let (element, query) = (self.code.batch_element(self.form), &self.code.query);
        Keys {
            parameters: code!(keys: &[#element]),
            arguments: code!(keys),
            queries: code!(keys, #query::of_element),
        }
    }

    fn is_list(&self) -> bool {
        self.code.index.kind == Kind::List
    }

    /// What one key gives. With options, a list may be unknown.
    fn found(&self, has_options: bool) -> TokenStream {
        let entity = &self.context.entity.ident;
        match (self.is_list(), has_options) {
            (false, _) => code!(::core::option::Option<::std::sync::Arc<#entity>>),
            (true, false) => code!(::std::vec::Vec<::std::sync::Arc<#entity>>),
            (true, true) => {
                code!(::core::option::Option<::std::vec::Vec<::std::sync::Arc<#entity>>>)
            }
        }
    }

    fn result(&self, value: TokenStream) -> TokenStream {
        let runtime = &self.context.entity.runtime;
        code!(::core::result::Result<#value, #runtime::Error>)
    }

    fn name(&self, prefix: &str, suffix: &str) -> Ident {
        self.code.method(prefix, if self.form == Form::Borrowed { "_ref" } else { suffix })
    }

    fn method(
        &self,
        name: Ident,
        doc: &str,
        definition: TokenStream,
        blocking: TokenStream,
    ) -> Method {
        let mut doc = doc.replace("KEY", &format!("`{}`", self.code.index.label()));
        if self.form == Form::Borrowed {
            doc += " It borrows the key as a `&str` or a `&[u8]`.";
        }
        Method { name, doc, is_on_writer: false, definition, blocking }
    }

    /// A method that returns the future `call`, and that a blocking view waits for.
    fn awaited(
        &self,
        name: Ident,
        doc: &str,
        keys: &Keys,
        value: TokenStream,
        call: TokenStream,
    ) -> Method {
        let (parameters, output) = (&keys.parameters, self.result(value));
        let definition =
            code!((&self, #parameters) -> impl ::core::future::Future<Output = #output> { #call });
        let blocking = self.waiting(&name, keys, &output);
        self.method(name, doc, definition, blocking)
    }

    /// The blocking twin of the method `name`.
    fn waiting(&self, name: &Ident, keys: &Keys, output: &TokenStream) -> TokenStream {
        let (Keys { parameters, arguments, .. }, private) = (keys, &self.context.private);
        code!((&self, #parameters) -> #output { #private::wait(&self.0, self.1.#name(#arguments)) })
    }

    fn reads(&self) -> Vec<Method> {
        let (private, runtime) = (&self.context.private, &self.context.entity.runtime);
        let (one, many, found) = (self.one_key(), self.many_keys(), self.found(false));
        let (query, queries) = (&one.queries, &many.queries);
        let get_many = self.awaited(
            self.name("get_many_", ""),
            match self.is_list() {
                true => "The list for each KEY, in the order asked: L1, one pass over L2, and one batch load for the rest.",
                false => "The entity for each KEY, in the order asked: L1, one pass over L2, and one batch load for the rest.",
            },
            &many,
            code!(::std::vec::Vec<#found>),
            code!(#private::get_many(&self.0, #queries, #runtime::ReadOptions::new())),
        );
        if self.is_list() {
            let doc = "The entities with this KEY, in the loader's order.";
            let call = code!(#private::get_with(&self.0, #query, #runtime::ReadOptions::new()));
            return vec![self.awaited(self.name("get_", ""), doc, &one, found, call), get_many];
        }

        let (tied, output) = (
            self.code.parameters(&self.code.names(), self.form, &code!('a)),
            self.result(found.clone()),
        );
        let doc = "The entity with this KEY, from L1, L2 or the loader.";
        let get = Method {
            definition: code! {
                <'a>(&'a self, #tied) -> impl ::core::future::Future<Output = #output> + 'a {
                    #private::get(&self.0, #query)
                }
            },
            ..self.awaited(self.name("get_", ""), doc, &one, found.clone(), code!())
        };
        let (name, Keys { parameters, arguments, .. }) = (self.name("peek_", ""), &one);
        let peek = self.method(
            name.clone(),
            "The entity with this KEY, if it is in L1. It never loads.",
            code!((&self, #parameters) -> #found { #private::peek(&self.0, #query) }),
            code!((&self, #parameters) -> #found { self.1.#name(#arguments) }),
        );
        vec![get, get_many, peek]
    }

    fn reads_with_options(&self) -> [Method; 2] {
        let (private, found) = (&self.context.private, self.found(true));
        let forms = [
            ("get_", self.one_key(), found.clone(), code!(get_with)),
            ("get_many_", self.many_keys(), code!(::std::vec::Vec<#found>), code!(get_many)),
        ];
        forms.map(|(prefix, keys, value, function)| {
            let (keys, plain) = (keys.with_options(self.context), self.name(prefix, ""));
            let doc = format!("[`{plain}`](Self::{plain}) with options. What is `cached_only` and not cached whole gives `None`.");
            let queries = &keys.queries;
            self.awaited(self.name(prefix, "_with"), &doc, &keys, value, code!(#private::#function(&self.0, #queries, options)))
        })
    }

    fn get_or_load(&self, has_options: bool) -> Method {
        let (private, entity, runtime) =
            (&self.context.private, &self.context.entity.ident, &self.context.entity.runtime);
        let (plain, twin) = (self.name("get_or_load_", ""), self.name("get_or_load_", "_with"));
        let (name, keys, options, doc) = match has_options {
            true => (
                twin,
                self.one_key().with_options(self.context),
                code!(options),
                format!(
                    "[`{plain}`](Self::{plain}) with options. With `without_fill()` the rows of `load` are neither stored nor \
                 shared; with `bypass()` the tiers are not read either."
                ),
            ),
            false => (
                plain,
                self.one_key(),
                code!(#runtime::ReadOptions::new()),
                format!(
                    "`load` must start when it is polled, and read current, committed rows that are the same for every caller. \
                 Inside a transaction, call [`{twin}`](Self::{twin}) with `without_fill()`; under row-level security, with `bypass()`.\n\n\
                 Looks for this KEY in both tiers. On a miss it awaits `load` in the caller's task, in place of the loader, \
                 so `load` can borrow the request's connection. The result is cached and shared like the loader's."
                ),
            ),
        };
        let rows = if self.is_list() {
            code!(::std::vec::Vec<#entity>)
        } else {
            code!(::core::option::Option<#entity>)
        };
        let (Keys { parameters, arguments, queries }, output) =
            (keys, self.result(self.found(has_options)));
        let (generics, loaded) = (
            code!(<__X: ::core::convert::Into<#runtime::BoxError>>),
            code!(::core::result::Result<#rows, __X>),
        );
        let definition = code! {
            #generics(&self, #parameters, load: impl ::core::future::Future<Output = #loaded> + ::core::marker::Send)
                -> impl ::core::future::Future<Output = #output>
            {
                #private::get_or_load(&self.0, #queries, #options, load)
            }
        };
        let blocking = code! {
            #generics(&self, #parameters, load: impl ::core::ops::FnOnce() -> #loaded + ::core::marker::Send) -> #output {
                #private::wait(&self.0, self.1.#name(#arguments, #private::when_polled(load)))
            }
        };
        self.method(name, &doc, definition, blocking)
    }

    fn writes(&self) -> Vec<Method> {
        let private = &self.context.private;
        let write = |prefix: &str, action, doc| {
            let (keys, function) = match prefix.ends_with("many_") {
                true => (self.many_keys(), code!(write_keys)),
                false => (self.one_key(), code!(write_key)),
            };
            let Keys { parameters, queries, .. } = &keys;
            // It is boxed anyway, and a named type is much cheaper to check than `impl Future`.
            let definition = code!((&self, #parameters) -> #private::Written<'_> {
                #private::#function(&self.0, #queries, #private::KeyedWrite::#action)
            });
            let name = self.name(prefix, "");
            let blocking = self.waiting(&name, &keys, &self.result(code!(())));
            Method {
                is_on_writer: prefix.starts_with("invalidate_"),
                ..self.method(name, doc, definition, blocking)
            }
        };
        let invalidate_doc = match self.code.index.kind {
            Kind::Primary => {
                "Invalidates the entity with this KEY, with no load. It cannot know the row's new keys: if they may have changed, refresh instead."
            }
            Kind::Unique => {
                "Invalidates this KEY, the entity cached under it, and the one that the loader, if any, now gives for it. After a delete or a change of this key, pass the entity or its primary key instead."
            }
            Kind::List => "Invalidates the list for this KEY, and not its members.",
        };
        let refresh_doc = "After raw SQL: reloads what this KEY gives or gave, and invalidates its old and new keys on every node.";
        let mut methods = vec![
            write("invalidate_", code!(Invalidate), invalidate_doc),
            write(
                "invalidate_many_",
                code!(Invalidate),
                "Invalidates each KEY, as one bulk write.",
            ),
            write("refresh_", code!(Refresh), refresh_doc),
            write("refresh_many_", code!(Refresh), "Refreshes each KEY, as one bulk write."),
        ];
        let members_doc = "Invalidates the list for this KEY and its members: those of the cached list, and those that the loader, if any, now gives.";
        match self.code.index.kind {
            Kind::Primary => methods.push(self.save()),
            Kind::Unique => {}
            Kind::List => {
                methods.push(write("invalidate_members_", code!(InvalidateMembers), members_doc))
            }
        }
        methods
    }

    fn save(&self) -> Method {
        let (private, entity, runtime) =
            (&self.context.private, &self.context.entity.ident, &self.context.entity.runtime);
        let Keys { parameters, queries, .. } = self.one_key();
        let doc = "Like `save`, and invalidates this KEY on every outcome: for a write that may fail after its commit.";
        let (written, output) = (
            code!(::core::result::Result<#entity, __X>),
            code!(::core::result::Result<#runtime::Saved<#entity>, __X>),
        );
        let definition = code! {
            <__X: ::core::marker::Send + 'static>(
                &self,
                #parameters,
                write: impl ::core::future::Future<Output = #written> + ::core::marker::Send + 'static,
            ) -> impl ::core::future::Future<Output = #output> {
                #private::save_by(&self.0, #queries, write)
            }
        };
        let blocking = code! {
            <__X>(&self, #parameters, write: impl ::core::ops::FnOnce() -> #written) -> #output {
                #private::blocking_save_by(&self.0, #queries, write)
            }
        };
        Method {
            is_on_writer: true,
            ..self.method(self.name("save_", ""), doc, definition, blocking)
        }
    }
}
