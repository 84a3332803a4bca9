create table products (sku text primary key check (length(sku::text) <= 100), name text not null);
create table prices (sku text primary key, cents int not null);

-- Which keys each transaction has touched. It needs PostgreSQL 13 or later.
create table change_log (
  tx xid8 not null default pg_current_xact_id(),
  table_name text not null,
  key text not null,
  at timestamptz not null default now()
);
create index on change_log (tx);

-- It runs as its owner and with a fixed path, so that any role can write, under any search_path.
create function log_change() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- Both keys as text, since 'Ann' and 'ann' may be equal in the database but not in a mirror.
  insert into public.change_log (table_name, key)
  select distinct tg_argv[0], key
  from (values (to_jsonb(old) ->> 'sku'), (to_jsonb(new) ->> 'sku')) as touched (key)
  where key is not null;
  return null;
end $$;

create trigger log_change after insert or update or delete on products
  for each row execute function log_change('products');
create trigger log_change after insert or update or delete on prices
  for each row execute function log_change('prices');
-- Also for rows that arrive by logical replication.
alter table products enable always trigger log_change;
alter table prices enable always trigger log_change;
