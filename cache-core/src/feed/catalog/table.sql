-- $1: the publication. $2: a table. It gives that table, and then its partitions.
WITH RECURSIVE tree(oid, is_root) AS (
  SELECT to_regclass($2)::oid, true
  UNION ALL SELECT inhrelid, false FROM pg_inherits JOIN tree ON inhparent = tree.oid)
SELECT json_build_object(
  'oid', c.oid::int8,
  'name', c.oid::regclass::text,
  'kind', relkind,
  'is_partition', relispartition,
  'is_logged', relpersistence = 'p',
  'identity_is_full', relreplident = 'f',
  'column_lists', ARRAY(
    SELECT to_json(ARRAY(
      SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND to_jsonb(r)->'prattrs' @> to_jsonb(attnum)))
    FROM pg_publication_rel r WHERE prrelid = c.oid AND row_to_json(r)->>'prattrs' IS NOT NULL),
  'identity', ARRAY(
    SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid
    WHERE indrelid = c.oid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])
      AND indimmediate AND indisvalid
      AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident)
    ORDER BY attnum),
  'primary_key', (
    SELECT CASE WHEN NOT indimmediate THEN 'deferrable' WHEN indisvalid THEN 'usable' ELSE 'invalid' END
    FROM pg_index WHERE indrelid = c.oid AND indisprimary),
  'unique_indexes', ARRAY(
    SELECT json_build_object('name', i.relname, 'path', i.oid::regclass::text, 'is_valid', indisvalid)
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE is_root AND indrelid = c.oid AND indisunique),
  'columns', ARRAY(
    SELECT json_build_object(
      'name', attname, 'type', atttypid::int8, 'type_name', atttypid::regtype::text,
      'is_generated', attgenerated <> '', 'is_not_null', attnotnull)
    FROM pg_attribute WHERE is_root AND attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
  'published', CASE WHEN is_root THEN (
    SELECT row_to_json(t) FROM pg_publication_tables t JOIN pg_namespace n ON nspname = schemaname
    WHERE pubname = $1 AND n.oid = relnamespace AND tablename = relname) END)
FROM tree JOIN pg_class c USING (oid) ORDER BY NOT is_root
