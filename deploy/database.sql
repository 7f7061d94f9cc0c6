-- The server's own role. It is no superuser, and makes a confined role for row-level security.
\getenv password DATABASE_PASSWORD
create role leasehold login createrole password :'password';
create database leasehold owner leasehold;
