//! The typed methods of one index. Each builds a query and calls the runtime.

use proc_macro2::TokenStream;
use syn::Ident;

use super::Context;
use super::query::IndexCode;
use crate::model::Kind;

pub(super) struct Method {
    name: Ident,
    doc: String,
    generics: TokenStream,
    parameters: TokenStream,
    /// One key's parameters, all with the lifetime `'a`.
    tied_parameters: TokenStream,
    /// The parameters' names, to pass them on.
    arguments: TokenStream,
    output: TokenStream,
    body: TokenStream,
    role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Not async; only on the cache.
    Peek,
    /// Like `NeedsLoader`, and its body is the future, with no `async fn` round it.
    Get,
    /// On the cache and the blocking view.
    NeedsLoader,
    /// On all three handles.
    Invalidate,
    /// On the cache and the writer.
    Save,
}

impl Method {
    pub(super) fn on_cache(&self, context: &Context<'_>) -> TokenStream {
        let Self { name, doc, generics, parameters, output, body, .. } = self;
        let vis = &context.entity.vis;
        let tied = &self.tied_parameters;
        let signature = match self.role {
            Role::Peek => code!(fn #name(&self, #parameters) -> #output),
            Role::Get => code! {
                fn #name<'a>(&'a self, #tied)
                    -> impl ::core::future::Future<Output = #output> + ::core::marker::Send + 'a
            },
            _ => code!(async fn #name #generics(&self, #parameters) -> #output),
        };
        code!(#[doc = #doc] #[inline] #vis #signature { #body })
    }

    pub(super) fn on_writer(&self, context: &Context<'_>) -> Option<TokenStream> {
        matches!(self.role, Role::Invalidate | Role::Save).then(|| self.on_cache(context))
    }

    pub(super) fn on_blocking(&self, context: &Context<'_>) -> Option<TokenStream> {
        let Self { name, parameters, arguments, output, .. } = self;
        let (vis, private, doc) = (
            &context.entity.vis,
            &context.private,
            format!("Blocks on [`{}::{name}`].", context.cache),
        );
        matches!(self.role, Role::Get | Role::NeedsLoader | Role::Invalidate).then(|| {
            code!(#[doc = #doc] #vis fn #name(&self, #parameters) -> #output { #private::wait(&self.0, self.1.#name(#arguments)) })
        })
    }

    /// The twin that takes `ReadOptions`.
    fn with_options(&self, context: &Context<'_>, output: TokenStream, body: TokenStream) -> Self {
        let Self { name, parameters, arguments, .. } = self;
        let runtime = &context.entity.runtime;
        Self {
            name: quote::format_ident!("{name}_with"),
            doc: format!(
                "[`{name}`](Self::{name}) with options. What is `cached_only` and not cached whole gives `None`."
            ),
            generics: TokenStream::new(),
            parameters: code!(#parameters, options: #runtime::ReadOptions),
            tied_parameters: TokenStream::new(),
            arguments: code!(#arguments, options),
            output,
            body,
            role: Role::NeedsLoader,
        }
    }
}

pub(super) fn of_index(context: &Context<'_>, code: &IndexCode<'_>) -> Vec<Method> {
    let writer = Writer { context, code };
    let mut methods =
        if code.index.kind == Kind::List { writer.list_reads() } else { writer.single_reads() };
    methods.extend(writer.writes());
    methods
}

struct Writer<'a> {
    context: &'a Context<'a>,
    code: &'a IndexCode<'a>,
}

impl Writer<'_> {
    fn method(
        &self,
        prefix: &str,
        role: Role,
        doc: &str,
        output: TokenStream,
        body: TokenStream,
    ) -> Method {
        let (names, element) = (self.code.names(), self.code.batch_element());
        let (parameters, arguments) = match prefix.ends_with("many_") {
            true => (code!(keys: &[#element]), code!(keys)),
            false => (self.code.parameters(), code!(#(#names),*)),
        };
        let doc = doc.replace("KEY", &format!("`{}`", self.code.index.label()));
        Method {
            name: self.code.method(prefix, ""),
            doc,
            generics: TokenStream::new(),
            parameters,
            tied_parameters: self.code.parameters_with(code!('a)),
            arguments,
            output,
            body,
            role,
        }
    }

    fn result(&self, value: TokenStream) -> TokenStream {
        let runtime = &self.context.entity.runtime;
        code!(::core::result::Result<#value, #runtime::Error>)
    }

    fn single_reads(&self) -> Vec<Method> {
        let (context, query, queries) =
            (self.context, self.code.query_of_parameters(), self.code.queries_of_batch());
        let (private, entity, runtime) =
            (&context.private, &context.entity.ident, &context.entity.runtime);
        let found = code!(::core::option::Option<::std::sync::Arc<#entity>>);
        let (one, many) = (self.result(found.clone()), self.result(code!(::std::vec::Vec<#found>)));
        let batch =
            |options| code!(let read = #private::get_many(&self.0, #queries, #options); read.await);

        let doc = "The entity with this KEY, from L1, L2 or the loader.";
        let get =
            self.method("get_", Role::Get, doc, one.clone(), code!(#private::get(&self.0, #query)));
        let doc = "The entity for each KEY, in the order asked: L1, one pass over L2, and one batch load for the rest.";
        let get_many = self.method(
            "get_many_",
            Role::NeedsLoader,
            doc,
            many.clone(),
            batch(code!(#runtime::ReadOptions::new())),
        );
        let doc = "The entity with this KEY, if it is in L1. It never loads.";
        vec![
            get.with_options(
                context,
                one,
                code!(#private::get_with(&self.0, #query, options).await),
            ),
            get_many.with_options(context, many, batch(code!(options))),
            get,
            get_many,
            self.method("peek_", Role::Peek, doc, found, code!(#private::peek(&self.0, &#query))),
        ]
    }

    fn list_reads(&self) -> Vec<Method> {
        let (context, query) = (self.context, self.code.query_of_parameters());
        let (private, entity, runtime) =
            (&context.private, &context.entity.ident, &context.entity.runtime);
        let list = code!(::std::vec::Vec<::std::sync::Arc<#entity>>);
        let body = code!(#private::get_list(&self.0, &#query, #runtime::ReadOptions::new()).await.map(::core::option::Option::unwrap_or_default));
        let doc = "The entities with this KEY, in the loader's order.";
        let get = self.method("get_", Role::NeedsLoader, doc, self.result(list.clone()), body);
        let output = self.result(code!(::core::option::Option<#list>));
        vec![
            get.with_options(
                context,
                output,
                code!(#private::get_list(&self.0, &#query, options).await),
            ),
            get,
        ]
    }

    fn writes(&self) -> Vec<Method> {
        let (private, query, queries) =
            (&self.context.private, self.code.query_of_parameters(), self.code.queries_of_batch());
        let write = |prefix: &str, role, action, doc| {
            let queries = if prefix.ends_with("many_") {
                queries.clone()
            } else {
                code!(::core::iter::once(#query))
            };
            let body = code!(let write = #private::write_keys(&self.0, #queries, #private::KeyedWrite::#action); write.await);
            self.method(prefix, role, doc, self.result(code!(())), body)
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
            write("invalidate_", Role::Invalidate, code!(Invalidate), invalidate_doc),
            write(
                "invalidate_many_",
                Role::Invalidate,
                code!(Invalidate),
                "Invalidates each KEY, as one bulk write.",
            ),
            write("refresh_", Role::NeedsLoader, code!(Refresh), refresh_doc),
            write(
                "refresh_many_",
                Role::NeedsLoader,
                code!(Refresh),
                "Refreshes each KEY, as one bulk write.",
            ),
        ];
        let members_doc = "Invalidates the list for this KEY and its members: those of the cached list, and those that the loader, if any, now gives.";
        match self.code.index.kind {
            Kind::Primary => methods.push(self.save()),
            Kind::Unique => {}
            Kind::List => methods.push(write(
                "invalidate_members_",
                Role::Invalidate,
                code!(InvalidateMembers),
                members_doc,
            )),
        }
        methods
    }

    fn save(&self) -> Method {
        let (context, query) = (self.context, self.code.query_of_parameters());
        let (private, entity, runtime) =
            (&context.private, &context.entity.ident, &context.entity.runtime);
        let doc = "Like `save`, and invalidates this KEY on every outcome: for a write that may fail after its commit.";
        let output = code!(::core::result::Result<#runtime::Saved<#entity>, __X>);
        let method = self.method(
            "save_",
            Role::Save,
            doc,
            output,
            code!(#private::save_by(&self.0, #query, write).await),
        );
        let parameters = &method.parameters;
        let write = code!(impl ::core::future::Future<Output = ::core::result::Result<#entity, __X>> + ::core::marker::Send + 'static);
        Method {
            generics: code!(<__X: ::core::marker::Send + 'static>),
            parameters: code!(#parameters, write: #write),
            ..method
        }
    }
}
